"""An OpenFOAM polyMesh. VTK makes its cells from the faces, and is shown nothing else."""

import shutil
import tempfile
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules.vtkCommonDataModel import vtkPolyData

from dask_rom.formats.readers.meshes.blocks import leaves_of
from dask_rom.formats.readers.meshes.messages import MeshError
from dask_rom.formats.readers.meshes.openers.base import as_cell_array, as_points
from dask_rom.formats.readers.meshes.openers.foam_syntax import Entries, FoamFile
from dask_rom.formats.readers.meshes.openers.plain import new_reader

#: The files that say which nodes make which cells.
TOPOLOGY = ("faces", "owner", "neighbour", "boundary")


class PolyMesh:
    """The cells and patches that these files define, given by their names."""

    def __init__(self, files: dict[str, Path], case: Path) -> None:
        self.files, self._case = files, case
        self._nodes: tuple[Path, np.ndarray] | None = None

    @cached_property
    def patches(self) -> dict[str, Entries]:
        """The patches, other than those between processors."""
        return {
            name: patch
            for name, patch in self._boundary.items()
            if not patch["type"][0].startswith("processor")
        }

    @property
    def neighbours(self) -> set[int]:
        """The numbers of the processors that border on this one."""
        return {int(p["neighbProcNo"][0]) for p in self._boundary.values() if "neighbProcNo" in p}

    @cached_property
    def _boundary(self) -> dict[str, Entries]:
        return self._open("boundary").named_entries()

    def cells(self, points: Path) -> Any:
        """Return the cells, with the nodes in this file."""
        mesh = self._cells.NewInstance()
        mesh.CopyStructure(self._cells)
        if mesh.GetNumberOfPoints() != len(nodes := self.nodes(points)):
            raise MeshError(f"{points} does not have the nodes of its mesh")
        mesh.SetPoints(as_points(nodes))
        return mesh

    def patch(self, name: str, points: Path) -> tuple[Any, np.ndarray, np.ndarray]:
        """Return a patch's faces, the mesh's numbers of its nodes, and the cells behind them."""
        first, count = (int(self.patches[name][key][0]) for key in ("startFace", "nFaces"))
        starts, nodes = self._faces
        starts = starts[first : first + count + 1]
        used, firsts, own = np.unique(nodes[starts[0] : starts[-1]], True, True)
        order = firsts.argsort()  # stores have the nodes in order of appearance, as VTK gives them
        used, own = used[order], order.argsort()[own]
        mesh = vtkPolyData()
        mesh.SetPoints(as_points(self.nodes(points)[used]))
        mesh.SetPolys(as_cell_array(np.diff(starts), own))
        return mesh, used, self._owners[first : first + count]

    def nodes(self, points: Path) -> np.ndarray:
        """Return the positions in this file."""
        if self._nodes is None or self._nodes[0] != points:
            self._nodes = points, FoamFile(points, self._case).array("vector")
        return self._nodes[1]

    @cached_property
    def cell_count(self) -> int:
        """The number of cells. One may be the neighbour of all its faces, and own none."""
        return max(self._owners.max(), self._open("neighbour").array("label").max(initial=0)) + 1

    @cached_property
    def _owners(self) -> np.ndarray:
        return self._open("owner").array("label").ravel()

    @cached_property
    def _faces(self) -> tuple[np.ndarray, np.ndarray]:
        return self._open("faces").faces()

    @cached_property
    def _cells(self) -> Any:
        with tempfile.TemporaryDirectory(prefix="dask_rom-") as case:
            (folder := Path(case, "constant/polyMesh")).mkdir(parents=True)
            for file in self.files.values():
                try:
                    (folder / file.name).symlink_to(file)
                except OSError:  # Windows may not allow links
                    shutil.copyfile(file, folder / file.name)
            reader = new_reader("foam")
            reader.SetFileName(str(Path(case, "case.foam")))
            reader.CreateCellToPointOff()
            reader.Update()
        if (leaf := next(leaves_of(reader.GetOutput(), ()), None)) is None:
            raise MeshError(f"VTK finds no cells in {self.files['faces'].parent}")
        return leaf.mesh

    def _open(self, name: str) -> FoamFile:
        return FoamFile(self.files[name], self._case)
