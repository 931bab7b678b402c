"""How The Well, PDEBench, py-pde and FEniCS arrange their HDF5 files."""

import json
import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.errors import InputError
from dask_rom.formats.readers.arrays.hdf5_scales import from_scales
from dask_rom.formats.readers.arrays.stacks import Scalars, name_of_family, numbered_families, stack
from dask_rom.formats.readers.contents import FileArray, FileContents
from dask_rom.formats.readers.known_layout import KnownLayout, Unreadable, last_part, without_axes
from dask_rom.store.location import Location

_XYZ = ("x", "y", "z")
_COMPONENTS = ("component", "component_2")
_PY_PDE_RANKS = {"ScalarField": 0, "VectorField": 1, "Tensor2Field": 2}


def with_layout(file: Any, bare: FileContents, location: Location) -> FileContents:
    """Return the contents as their writer meant them, if the file shows which that was."""
    arrays = bare.arrays
    if "dimensions" in file and "spatial_dims" in file["dimensions"].attrs:
        return _the_well(file, bare)
    if "field_attributes" in file.attrs and {"data", "times"} <= arrays.keys():
        return _py_pde(bare)
    layout = None
    if "x-coordinate" in arrays:
        layout = _pdebench_arrays(bare)
    elif any(path.endswith("/grid/x") for path in arrays):
        layout = _pdebench_groups(bare, location)
    elif any(path.startswith(("Function/", "VisualisationVector/")) for path in arrays):
        layout = _fenics(bare, location)
    return layout or from_scales(file, bare) or bare


def _layout(
    bare: FileContents, fields: dict[str, FileArray], coords: dict[str, Any], **more: Any
) -> KnownLayout:
    """Return a layout of these fields, in which all other arrays are auxiliary."""
    names = [name_of_family(path) for path in fields]
    options: dict[str, Any] = {
        "members": bare.members,
        "auxiliary": frozenset(bare.arrays),
        "fields": {p if names.count(n) > 1 else n: p for n, p in zip(names, fields, strict=True)},
    }
    labels = xr.Dataset(coords=coords, attrs=bare.labels.attrs)
    return KnownLayout(bare.arrays | fields, labels, bare=bare, **options | more)


def _the_well(file: Any, bare: FileContents) -> KnownLayout:
    """Follow docs/data_format.md of PolymathicAI/the_well: (run, time, *space, *components)."""
    space = _texts(file["dimensions"].attrs["spatial_dims"])
    runs = int(file.attrs.get("n_trajectories", 1))
    coords: dict[str, Any] = {}
    for dim in ("time", *space):
        if array := bare.arrays.get(f"dimensions/{dim}"):
            rows = np.atleast_2d(array.load())
            if (rows != rows[0]).any():
                raise InputError(f"{dim} differs by run; the runs in one file must share it.")
            coords[dim] = rows[0]
    for name in _texts(file.attrs.get("simulation_parameters", [])):
        array = bare.arrays.get(f"scalars/{name}")
        value = array.load() if array else file.attrs.get(name)
        is_fixed = not (array and array.attrs.get("time_varying"))
        if is_fixed and np.asarray(value).dtype.kind in "fiu" and np.size(value) in (1, runs):
            coords[name] = ("run", np.broadcast_to(np.ravel(value), runs).astype(float))
    fields = {}
    for path, array in bare.arrays.items():
        group, attrs = path.partition("/")[0], array.attrs
        leading = [
            dim
            for dim, flag in (("run", "sample_varying"), ("time", "time_varying"))
            if attrs.get(flag, group != "scalars")
        ]
        if group in ("t0_fields", "t1_fields", "t2_fields"):
            fields[path] = _well_field(array, leading, space, int(group[1]), runs)
        elif group == "scalars" and "time" in leading:
            fields[path] = _well_field(array, leading, [], 0, runs)
        elif group == "scalars" and leading and array.shape == (runs,):
            coords.setdefault(last_part(path), ("run", array.load().astype(float)))
    return _layout(bare, fields, coords)


def _well_field(
    array: FileArray, leading: list[str], space: list[str], rank: int, runs: int
) -> FileArray:
    if isinstance(array, Unreadable):
        return array
    varies = np.ravel(array.attrs.get("dim_varying", [True] * len(space)))
    own = [dim for dim, flag in zip(space, varies, strict=True) if flag] if space else []
    dims = [*leading, *space, *_COMPONENTS[:rank]]
    if len(dims) > len(array.shape):  # an axis along which nothing varies may be left out
        dims = [*leading, *own, *_COMPONENTS[:rank]]
    if len(dims) != len(array.shape):
        return Unreadable.because(f"has not the axes {','.join(dims)} that it states.", array.shape)
    constant = {
        i: 0
        for i, dim in enumerate(dims)
        if dim in space and dim not in own and array.shape[i] == 1
    }
    attrs = {name: value for name, value in array.attrs.items() if not name.endswith("_varying")}
    field = without_axes(replace(array, dims=tuple(dims), attrs=attrs), constant)
    if "run" in leading:
        return field

    def read(region: tuple[slice, ...]) -> np.ndarray:
        return np.stack([field.read(region[1:])] * (region[0].stop - region[0].start))

    return replace(field, shape=(runs, *field.shape), dims=("run", *(field.dims or ())), read=read)


def _py_pde(bare: FileContents) -> KnownLayout:
    """Read a FileStorage: ``data`` is (time, *components, *space), and may have unused steps."""
    attrs, data = bare.labels.attrs, bare.arrays["data"]
    steps = min(int(attrs.get("data_length", data.shape[0])), data.shape[0])
    data = replace(data, shape=(steps, *data.shape[1:]), doubt=str)
    times = replace(bare.arrays["times"], shape=(steps,))
    stated = json.loads(attrs["field_attributes"])
    is_collection = "fields" in stated
    members = json.loads(stated["fields"]) if is_collection else [stated]
    grid, dimension = _py_pde_grid(json.loads(members[0]["grid"]))
    fields, first = {}, 0
    for number, member in enumerate(members):
        rank = _PY_PDE_RANKS[json.loads(member["class"])]
        dims = ("time", *_COMPONENTS[:rank], *grid)
        if not is_collection:  # whatever its label, as a lone array has always been called
            fields["data"] = replace(data, dims=dims)
            break
        name = json.loads(member.get("label", "null"))
        if not name or name in (*fields, *bare.arrays, *dims):
            name = f"field_{number}"
        fields[name] = _components(data, first, (dimension,) * rank, dims)
        first += dimension**rank
    layout = _layout(bare, fields, {"time": times.load(), **grid})
    arrays = layout.arrays | {"data": data, "times": times} | fields
    return replace(layout, arrays=arrays, fields={name: name for name in fields})


def _py_pde_grid(grid: dict[str, Any]) -> tuple[dict[str, np.ndarray], int]:
    """Return the centres of the cells along each axis, and how many components a vector has."""
    shape, kind = grid["shape"], grid["class"]
    if "radius" in grid:
        radius = grid["radius"] if isinstance(grid["radius"], list) else [0, grid["radius"]]
        bounds = {"r": radius} | ({"z": grid["bounds_z"]} if "bounds_z" in grid else {})
        dimension = 2 if kind.startswith("Polar") else 3
    else:
        bounds = dict(zip(_XYZ, grid.get("bounds", [(0, n) for n in shape]), strict=False))
        dimension = len(shape)
    centres = {
        axis: low + (np.arange(n) + 0.5) * (high - low) / n
        for (axis, (low, high)), n in zip(bounds.items(), shape, strict=True)
    }
    return centres, dimension


def _components(
    data: FileArray, first: int, shape: tuple[int, ...], dims: tuple[str, ...]
) -> FileArray:
    """Return one field of a collection, whose components all lie along the second axis."""

    def read(region: tuple[slice, ...]) -> np.ndarray:
        time, components, space = region[0], region[1 : 1 + len(shape)], region[1 + len(shape) :]
        values = data.read((time, slice(first, first + math.prod(shape)), *space))
        return values.reshape(len(values), *shape, *values.shape[2:])[:, *components]

    return replace(data, shape=(data.shape[0], *shape, *data.shape[2:]), dims=dims, read=read)


def _pdebench_arrays(bare: FileContents) -> KnownLayout | None:
    """Read arrays of (run, time, *space) beside ``x-coordinate``, ``t-coordinate`` and so on."""
    vectors = {path[0]: a for path, a in bare.arrays.items() if path[1:] == "-coordinate"}
    space = {axis: vectors[axis].load() for axis in _XYZ if axis in vectors}
    grid, fields, coords = tuple(map(len, space.values())), {}, dict(space)
    for path, array in bare.arrays.items():
        leading = array.shape[: -len(grid)]
        if array.shape[-len(grid) :] != grid or len(leading) not in (1, 2):
            continue
        if len(leading) == 2 and "t" in vectors:
            # Its generators write one time more than there are snapshots.
            if vectors["t"].shape not in ((leading[1],), (leading[1] + 1,)):
                return None
            coords["time"] = vectors["t"].load()[: leading[1]]
            fields[path] = replace(array, dims=("run", "time", *space))
        elif leading[1:] == (1,):
            fields[path] = without_axes(replace(array, dims=("run", "time", *space)), {1: 0})
        elif "t" not in vectors and len(leading) == 1:
            fields[path] = replace(array, dims=("run", *space))
    auxiliary = frozenset(f"{axis}-coordinate" for axis in vectors)
    return _layout(bare, fields, coords, auxiliary=auxiliary) if fields else None


def _pdebench_groups(bare: FileContents, file: object) -> KnownLayout | None:
    """Read a group per run, with ``data`` of (time, *space, component) and a ``grid``."""
    scalars = Scalars(bare)
    families = numbered_families(bare, scalars)
    prefix = next((p.removesuffix("grid/t") for p in families if p.endswith("}/grid/t")), None)
    if prefix is None or f"{prefix}data" not in families:
        return None
    data, coords, used = stack(bare, f"{prefix}data", scalars, file), {}, set()
    for axis in (axis for axis in ("t", *_XYZ) if f"{prefix}grid/{axis}" in families):
        vectors = stack(bare, f"{prefix}grid/{axis}", scalars, file)
        rows = vectors.array.load()
        if (rows != rows[0]).any():
            raise InputError(f"In {file}, grid/{axis} differs by run; the runs must share it.")
        coords["time" if axis == "t" else axis] = rows[0]
        used |= set(vectors.paths)
    array, count = data.array, 1 + len(coords)
    if array.shape[1:count] != tuple(map(len, coords.values())) or len(array.shape) > count + 1:
        return None
    array = replace(array, dims=("run", *coords, "component")[: len(array.shape)])
    array = without_axes(array, {count: 0} if array.shape[count:] == (1,) else {})
    coords |= {str(name): values for name, values in data.labels.variables.items()}
    return _layout(
        bare, {f"{prefix}data": array}, coords, auxiliary=frozenset({*used, *data.paths})
    )


def _fenics(bare: FileContents, location: Location) -> KnownLayout | None:
    """Read the values at the nodes that FEniCSx, or the FEniCS before it, writes beside an XDMF."""
    scalars, fields, notes = Scalars(bare), {}, []
    coords: dict[str, Any] = {}
    meshes = [a for path, a in bare.arrays.items() if path.endswith("/geometry")]
    nodes = meshes[0].load() if meshes else None
    patterns = [p for p in numbered_families(bare, scalars) if p.startswith("Function/")]
    if any(path.startswith("VisualisationVector/") for path in bare.arrays):
        patterns.append("VisualisationVector/{time}")
        notes.append(
            f"{location.name} numbers its arrays, and they are taken as the steps of one field. "
            "Only its .xdmf file knows their times and names, so ingest that if you have it."
        )
    for pattern in patterns:
        steps = stack(bare, pattern, scalars, location)
        array, times = steps.array, steps.labels["time"].values
        if not np.array_equal(coords.setdefault("time", times), times):
            return None  # the user chooses among them
        if len(array.shape) not in (2, 3):
            return None
        place = "node" if nodes is None or array.shape[1] == len(nodes) else "cell"
        array = replace(array, dims=("time", place, "component")[: len(array.shape)])
        fields[pattern] = without_axes(array, {2: 0} if array.shape[2:] == (1,) else {})
    if nodes is not None and nodes.ndim == 2:
        coords |= {axis: ("node", values) for axis, values in zip(_XYZ, nodes.T, strict=False)}
        if not np.array_equal(nodes, meshes[-1].load()):
            notes.append(f"{location.name} has several meshes. The nodes are the first one's.")
    return _layout(bare, fields, coords, notes=notes) if fields else None


def _texts(values: Any) -> list[str]:
    return [v.decode() if isinstance(v, bytes) else str(v) for v in np.ravel(values)]
