"""The variables that a file declares and VTK passes over without a word."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from dask_rom.formats.readers.meshes.messages import Part

_NOT_READ = "is in the file, but VTK does not read it."
#: A line of a case such as ``scalar per node: 1 1 name file``; the numbers are optional.
_ENSIGHT_VARIABLE = re.compile(
    r"^\s*(?:scalar|vector|tensor a?symm|constant) per (?:node|element|case):"
    r"\s*(?:\d+\s+){0,2}(\S+)\s+\S",
    re.MULTILINE,
)

#: The arrays that VTK has read: each one's place, which is "node" or "cell", and its name.
Given = Collection[tuple[str, str]]


def unread_in(part: Part, given: Given, steps: int) -> dict[str, str]:
    """Return the variables that are not among those `given`, each with the reason."""
    names = {name for _, name in given}
    if part.kind == "ensight":
        listed = _ENSIGHT_VARIABLE.findall(Path(part.path).read_text(errors="replace"))
        return {name: _NOT_READ for name in listed if name not in names}
    if part.kind not in ("cgns", "fluent_hdf5"):
        return {}
    path = part.path if part.kind == "cgns" else f"{part.path[: -len('.cas.h5')]}.dat.h5"
    with _opened(path) as file:
        found = _of_cgns(file, given, steps) if part.kind == "cgns" else _of_fluent(file, names)
        return dict.fromkeys(found, _NOT_READ)


def ensight_times(path: str) -> set[tuple[float, ...]]:
    """Return the lists of several times that an EnSight case has."""
    lists = re.findall(
        r"time values:([-+.\deE\s]+)(?![a-zA-Z])", Path(path).read_text(errors="replace")
    )
    return {times for text in lists if len(times := tuple(map(float, text.split()))) > 1}


def untimed_solutions(path: str) -> int:
    """Return how many solutions a CGNS zone has at most, of zones that tie none to a time."""
    with _opened(path) as file:
        zones = [z for base in _labelled(file, "CGNSBase_t") for z in _labelled(base, "Zone_t")]
        counts = [
            Counter(map(_place, _labelled(zone, "FlowSolution_t")))
            for zone in zones
            if not any(
                name.startswith("FlowSolution")
                for steps in _labelled(zone, "ZoneIterativeData_t")
                for name in steps
            )
        ]
    return max((count for by_place in counts for count in by_place.values()), default=0)


def _opened(path: str) -> Any:
    """Open an HDF5 file. CGNS's older container, into which we cannot look, seems empty."""
    import h5py

    return h5py.File(path, "r", locking=False) if h5py.is_hdf5(path) else nullcontext({})


def _of_cgns(file: Any, given: Given, steps: int) -> Iterator[str]:
    for base in _labelled(file, "CGNSBase_t"):
        for zone in _labelled(base, "Zone_t"):
            seen = set()
            for solution in _labelled(zone, "FlowSolution_t", "DiscreteData_t", "ZoneSubRegion_t"):
                place = _place(solution)
                for name in map(_last_name, _labelled(solution, "DataArray_t")):
                    vector = re.sub("[XYZ]$", "", name)
                    is_given = (place, name) in given or (place, vector) in given
                    if not is_given or (steps < 2 and (place, name) in seen):
                        yield f"{_last_name(solution)}/{name}"
                    seen.add((place, name))
        for group in _labelled(base, "IntegralData_t", "ConvergenceHistory_t"):
            for array in _labelled(group, "DataArray_t"):
                yield f"{_last_name(group)}/{_last_name(array)}"


def _place(solution: Any) -> str:
    stated = solution.get("GridLocation/ data")
    return "node" if stated is None or stated[()].tobytes() == b"Vertex" else "cell"


def _labelled(group: Any, *labels: str) -> list[Any]:
    """Return a CGNS node's children of these types."""
    wanted = [label.encode() for label in labels]
    return [item for item in group.values() if item and item.attrs.get("label") in wanted]


def _last_name(item: Any) -> str:
    return item.name.rpartition("/")[2]


def _of_fluent(file: Any, given: Collection[str]) -> Iterator[str]:
    """Yield the variables on the cells that are missing, and the faces as a whole."""
    for phase_name, phase in file.get("results/1", {}).items():
        for name, item in phase.get("cells", {}).items():
            if hasattr(item, "keys") and not any(name in other for other in given):
                yield f"{phase_name}/cells/{name}"
        if "faces" in phase:
            yield f"{phase_name}/faces"
