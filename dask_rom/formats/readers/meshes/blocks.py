"""Choosing among the meshes of a multi-block file. Runs in VTK's process."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from vtkmodules.vtkCommonDataModel import vtkCompositeDataSet

from dask_rom.formats.readers.meshes.messages import MeshError

#: A message lists no more blocks than this.
_LISTED = 20

#: The names of a block and of those that hold it, the outermost first.
BlockPath = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Leaf:
    """One of VTK's data sets, with the names of the blocks that hold it."""

    path: BlockPath
    mesh: Any


def leaves_of(data: Any, path: BlockPath) -> Iterator[Leaf]:
    """Yield the meshes in a data object that have nodes."""
    if data is None:
        return
    if data.IsA("vtkDataSet"):
        if data.GetNumberOfPoints():
            yield Leaf(path, data)
    elif data.IsA("vtkPartitionedDataSet"):
        for number in range(data.GetNumberOfPartitions()):
            yield from leaves_of(data.GetPartitionAsDataObject(number), path)
    elif data.IsA("vtkMultiBlockDataSet"):
        for number in range(data.GetNumberOfBlocks()):
            yield from leaves_of(data.GetBlock(number), (*path, _name(data, number)))
    elif data.IsA("vtkPartitionedDataSetCollection"):
        for number in range(data.GetNumberOfPartitionedDataSets()):
            yield from leaves_of(data.GetPartitionedDataSet(number), (*path, _name(data, number)))
    else:
        raise MeshError(f"it holds a {data.GetClassName()}. Save it as an unstructured grid")


def choose_blocks(leaves: Sequence[Leaf], block: str | None) -> tuple[list[Leaf], list[str]]:
    """Return the named block, or else the volumes without their boundaries; and what is left."""
    if not leaves:
        raise MeshError("there is no mesh in it")
    if block is not None:
        paths = paths_named([leaf.path for leaf in leaves], block)
        return [leaf for leaf in leaves if leaf.path in paths], []
    if len(leaves) == 1:
        return list(leaves), []
    filled = [leaf for leaf in leaves if _has_arrays(leaf.mesh)] or leaves
    highest = max(leaf.mesh.GetMaxSpatialDimension() for leaf in filled)
    chosen = [leaf for leaf in filled if leaf.mesh.GetMaxSpatialDimension() == highest]
    if others := [leaf for leaf in filled if leaf not in chosen]:
        return chosen, [
            f"Of the blocks, {listed(chosen)} will be read, and {listed(others)} left out. Choose "
            "one with --block."
        ]
    return chosen, []


def fluent_cell_zones(leaves: Sequence[Leaf]) -> list[Leaf]:
    """Leave out the zones of faces, for which VTK gives the cells beside them once more."""
    zones = [leaf for leaf in leaves if "/".join(leaf.path).endswith((":fluid", ":solid"))]
    return zones or list(leaves)


def listed(leaves: Sequence[Leaf]) -> str:
    """Return the names of blocks, for a message."""
    return _listed([leaf.path for leaf in leaves])


def paths_named(paths: Sequence[BlockPath], block: str) -> list[BlockPath]:
    """Return the block or group with this path, or else all with this name at any depth."""
    if not any(paths):
        raise MeshError("it has no blocks to choose from")
    texts, wanted = {path: f"/{'/'.join(path)}/" for path in paths}, f"/{block.strip('/')}/"
    chosen = [path for path in texts if texts[path].startswith(wanted)]
    chosen = chosen or [path for path in texts if wanted in texts[path]]
    if not chosen:
        raise MeshError(f"it has no block {block!r}. Its blocks are {_listed(paths)}")
    return chosen


def _listed(paths: Sequence[BlockPath]) -> str:
    names = list(dict.fromkeys(repr("/".join(path)) for path in paths))
    return ", ".join(names[:_LISTED]) + (", ..." if len(names) > _LISTED else "")


def _name(data: Any, number: int) -> str:
    name = data.HasMetaData(number) and data.GetMetaData(number).Get(vtkCompositeDataSet.NAME())
    return (name or "").strip() or str(number)


def _has_arrays(mesh: Any) -> bool:
    return bool(mesh.GetPointData().GetNumberOfArrays() or mesh.GetCellData().GetNumberOfArrays())
