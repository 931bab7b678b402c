"""An OpenFOAM case, whole or decomposed, with its regions, patches and clouds.

We read the fields ourselves. VTK rounds them to single precision, names them by a header that
OpenFOAM ignores, keeps an earlier step's where one is missing, and knows no macros.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dask_rom.formats.readers.meshes.blocks import BlockPath, Leaf, paths_named
from dask_rom.formats.readers.meshes.kinds import foam_times, is_processor, is_time_folder
from dask_rom.formats.readers.meshes.messages import MeshError, Part
from dask_rom.formats.readers.meshes.openers.base import Reading
from dask_rom.formats.readers.meshes.openers.foam_region import CELLS, CLOUDS, PATCHES, Region
from dask_rom.formats.readers.meshes.openers.foam_syntax import NotPlain

#: Only files up to this size are searched for macros. Larger ones were written by a program.
_LONGEST_BY_HAND = 2**20


class FoamCase:
    """A case, given by its folder or by any file in that."""

    def __init__(self, part: Part, block: str | None) -> None:
        case = Path(part.path) if Path(part.path).is_dir() else Path(part.path).parent
        self._block, self._notes = block, list[str]()
        roots, whole, decomposed = [case], foam_times(case), foam_times(case / "processor0")
        if decomposed.keys() - whole.keys():
            roots = [path for path in case.glob("processor*") if is_processor(path.name)]
            roots.sort(key=lambda path: int(path.name.removeprefix("processor")))
            if lost := sorted(whole.keys() - decomposed.keys()):
                self._notes.append(
                    f"An OpenFOAM case is read from its processor folders, which lack {len(lost)} "
                    f"of its times, from {lost[0]:g} to {lost[-1]:g}. Run reconstructPar to have "
                    "them all."
                )
        self.times = tuple(sorted(foam_times(roots[0])))
        names = _region_names(roots[0])
        self._regions = {
            n: [Region(case, root, n, foam_times(root)) for root in roots] for n in names
        }
        self._unread = {
            field: "is not in the processor folders, which are read. Run reconstructPar."
            for parts in self._regions.values()
            for field in _only_reconstructed(parts[0], whole)
        }
        folders = {path for path in roots[0].glob("*/") if is_time_folder(path.name)}
        for path in sorted(folders - set(foam_times(roots[0]).values())):
            self._notes.append(f"The folder {path.name} repeats another's time, and is left out.")
        self._skip_times_before_cloud()
        self._skip_start_unless_plain()

    def read(self, step: int) -> Reading:
        """Return a step."""
        time = self.times[step] if self.times else None
        leaves, unread, notes = [], dict(self._unread), list(self._notes)
        units: dict[str, str] = {}
        for name, blocks in self._chosen(time).items():
            parts = [(part, part.fields(time)) for part in self._regions[name]]
            units |= {field: one.unit for field, one in parts[0][1].items() if one.unit}
            for block, path in blocks.items():
                meshes = [
                    p.read(block, time, fields) for p, fields in parts if block in p.blocks(time)
                ]
                leaves += [Leaf(path, mesh) for mesh in meshes if mesh.GetNumberOfPoints()]
            for part, _ in parts:
                if (
                    max(part.mesh_at(time).neighbours, default=0) >= len(parts)
                    and part.root != part.case
                ):
                    raise MeshError(f"it lacks processor{len(parts)}")
                unread |= part.unread
                notes += part.notes
                for block in part.blocks(time) if self._block is None else ():
                    if block[0] == CLOUDS:
                        unread["/".join(block)] = "is a cloud of particles. Choose it with --block."
        return Reading(leaves, unread=unread, notes=notes, units=units)

    def patches(self) -> Iterator[Leaf]:
        """Yield the patches of the regions that are read, without their fields."""
        time = self.times[0] if self.times else None
        for part in (part for name in self._chosen(time) for part in self._regions[name]):
            for block in (block for block in part.blocks(time) if block[0] == PATCHES):
                if (mesh := part.read(block, time, {})).GetNumberOfPoints():
                    yield Leaf(block, mesh)

    def _chosen(self, time: float | None) -> dict[str, dict[BlockPath, BlockPath]]:
        """Return the blocks to read of each region, with their paths in the whole case."""
        paths = dict(self._paths(time))
        wanted = list(paths) if self._block is None else paths_named(list(paths), self._block)
        if any(paths[path][1] == (CELLS,) for path in wanted):  # a region stands for its cells
            wanted = [path for path in wanted if paths[path][1] == (CELLS,)]
        if self._block is None and self.times:  # not the mesh from which regions were split
            solved = {
                name for name, parts in self._regions.items() if parts[0].files(self.times[-1])
            }
            root = next(iter(self._regions.values()))[0].root
            if solved - {""} and any(root.glob("constant/*/polyMesh/cellRegionAddressing*")):
                solved -= {""}
            wanted = [path for path in wanted if paths[path][0] in solved] or wanted
        chosen: dict[str, dict[BlockPath, BlockPath]] = {}
        for path in wanted:
            chosen.setdefault(paths[path][0], {})[paths[path][1]] = path
        return chosen

    def _paths(self, time: float | None) -> Iterator[tuple[BlockPath, tuple[str, BlockPath]]]:
        for name, parts in self._regions.items():
            prefix = () if list(self._regions) == [""] else (name or "defaultRegion",)
            blocks = dict.fromkeys(block for part in parts for block in part.blocks(time))
            yield from (((*prefix, *block), (name, block)) for block in blocks)

    def _skip_times_before_cloud(self) -> None:
        """Begin when the first particles are there, if the chosen block is a cloud."""
        chosen = self._chosen(self.times[-1]) if self._block and self.times else {}
        clouds = {
            path for blocks in chosen.values() for b, path in blocks.items() if b[0] == CLOUDS
        }
        first = next(
            (i for i, t in enumerate(self.times) if clouds <= dict(self._paths(t)).keys()), 0
        )
        if first:
            self._notes.append(
                f"The times before {self.times[first]:g} have no cloud, and are left out."
            )
            self.times = self.times[first:]

    def _skip_start_unless_plain(self) -> None:
        """Begin with the solver's first output, if the folder before it has code for values."""
        regions = [parts[0] for parts in self._regions.values()] if self.times[1:] else []
        sizes = [file.stat().st_size for r in regions for file in r.files(self.times[0]).values()]
        try:
            if min(sizes, default=np.inf) < _LONGEST_BY_HAND:
                self.read(0)
        except NotPlain as error:
            self._notes.append(
                f"The time {self.times[0]:g} of an OpenFOAM case is left out: {error}, which only "
                "OpenFOAM can work out."
            )
            self.times = self.times[1:]


def _only_reconstructed(part: Region, folders: dict[float, Path]) -> list[str]:
    """Return the fields of the case's own last time that a processor lacks, as from postProcess."""
    if (time := max(folders.keys() & part.folders.keys(), default=None)) is None:
        return []
    whole = Region(part.case, part.case, part.name, {time: folders[time]})
    return sorted(whole.files(time).keys() - part.files(time).keys())


def _region_names(root: Path) -> list[str]:
    """Return the regions that have a mesh. The default one has no name."""
    times, names = foam_times(root), set()
    for folder in (root / "constant", *(times[time] for time in sorted(times)[:1])):
        names |= {"" for _ in folder.glob("polyMesh/faces*")}
        names |= {faces.parents[1].name for faces in folder.glob("*/polyMesh/faces*")}
    if not names:
        raise MeshError("it has no mesh in constant/polyMesh")
    return sorted(names)
