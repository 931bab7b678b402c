"""Lazy Datasets on a model's coordinates: the frame of predictions and of all that is like them."""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dask_rom.errors import InputError
from dask_rom.formats.cells import place_of
from dask_rom.model.fitted import FittedModel
from dask_rom.model.outputs.lazy import lazy_variable, own_copy
from dask_rom.parameters.sketch import continued
from dask_rom.snapshots.times import Moments, read_times
from dask_rom.tensor.indexing import Index, lengths_of

if TYPE_CHECKING:
    from dask_rom.model.outputs.given_shape import GivenMesh
    from dask_rom.morphing.datasets import Crossing

#: Takes an index of each leading dim, then the times and an index of each space dim. The times are
#: `Moments` or an index of the saved ones; a steady field has one.
Part = Callable[..., np.ndarray]


@dataclass(frozen=True, eq=False)
class Frame:
    """A model's coordinates, with the saved times or with others."""

    model: FittedModel
    times: np.ndarray | None = None
    moments: Moments | None = None
    #: A mesh in place of the model's.
    mesh: "GivenMesh | None" = None

    @classmethod
    def of(cls, model: FittedModel, times: Any, later: int = 0) -> "Frame":
        """Return the frame at a user's times, if there are any.

        A forcing may go on for some `later` steps, and then gives the times itself.
        """
        if times is None and not later:
            return cls(model)
        saved = model.saved_times
        if model.is_forced:
            known = continued(saved, len(saved) + later)
            times, _ = read_times(known if times is None else times, known, may_pass_end=False)
        return cls(model, *read_times(times, saved, may_pass_end=model.can_forecast or later > 0))

    def moments_of(self, name: str) -> Moments | None:
        """Return the moments at which a field is wanted, unless those are its saved times."""
        return None if self.model.layout.fields[name].is_steady else self.moments

    def variable(
        self, name: str, part: Part, leading: Mapping[str, int | None], attrs: Mapping[str, Any]
    ) -> xr.Variable:
        """Return a lazy variable like a field. A leading dim of no length has one hidden entry."""
        compressed, moments = self.model.fields[name].compressed, self.moments_of(name)
        field, shown = compressed.field, {dim: n for dim, n in leading.items() if n is not None}
        used = {*field.dims, *self.model.fields, *self.model.layout.coordinates.variables} - {"run"}
        if taken := shown.keys() & used:
            raise InputError(
                f"The result needs the name {taken.pop()!r}, which the model has in use."
            )
        sizes = shown | dict(zip(field.dims, field.shape, strict=True))
        sizes |= {} if moments is None else {"time": len(moments)}
        if self.mesh and self.mesh.crossing and (place := place_of(field.dims)):
            part = _Crossed(part, self.mesh.crossing, place, len(sizes) - list(sizes).index(place))
            sizes = self.mesh.sizes_like(sizes, place)
        is_hidden = [*(n is None for n in leading.values()), field.is_steady]
        variable = lazy_variable(sizes, _Indexed(part, is_hidden, moments), attrs)
        long = None if isinstance(part, _Crossed) else compressed.long_factor
        if long and long.home:  # blocks of whole tiles are the cheapest
            tile = zip(reversed(field.dims), reversed(long.tiling.largest_tile), strict=False)
            variable.encoding["preferred_chunks"] = dict(tile)
        return variable

    def dataset(
        self, variables: Mapping[str, xr.Variable], labels: Mapping[str, xr.Variable]
    ) -> xr.Dataset:
        """Return these variables on the coordinates, and on further ones that have no index."""
        fixed = self.model.fixed_coordinates
        fixed = self.mesh.in_place_of(fixed) if self.mesh else fixed
        if self.times is not None:  # what else lies along time is known at the saved times alone
            attrs = fixed["time"].attrs if "time" in fixed.variables else {}
            time = ("time", self.times, {k: v for k, v in attrs.items() if k != "bounds"})
            fixed = fixed.drop_dims("time", errors="ignore").assign_coords(time=time)
        # Given ready-made indexes, xarray skips an alignment that costs more than predicting.
        indexes, indexed = fixed.xindexes.copy_indexes(deep=True)
        copies = {
            name: indexed[name] if name in indexed else own_copy(item)
            for name, item in fixed.variables.items()
        }
        coordinates = xr.Coordinates({**copies, **labels}, indexes)
        return xr.Dataset(variables, coordinates, deepcopy(fixed.attrs))


@dataclass(frozen=True, eq=False)
class _Indexed:
    part: Part
    #: For each leading dim, and then for time.
    is_hidden: list[bool]
    moments: Moments | None

    def __call__(self, *key: Any) -> np.ndarray:
        given = iter(key)
        *leading, times = (slice(1) if is_hidden else next(given) for is_hidden in self.is_hidden)
        return self.part(
            *leading, times if self.moments is None else self.moments[times], list(given)
        )


@dataclass(frozen=True, eq=False)
class _Crossed:
    """Part of a field on another mesh. Any of that takes the whole of the model's."""

    part: Part
    crossing: "Crossing"
    place: str
    #: The dim of the nodes or cells is this many from the end.
    depth: int

    def __call__(self, *key: Any) -> np.ndarray:
        *leading, space = key
        whole, axis = list(space), -self.depth
        whole[axis] = slice(None)
        values = self.crossing(self.part(*leading, whole), self.place, axis)
        return values[(..., space[axis], *[slice(None)] * (self.depth - 1))]


def in_parts(
    function: Callable[..., np.ndarray], key: Sequence[Any], shape: Index, most: int
) -> np.ndarray:
    """Return ``function(times, space)``, called for parts of at most `most` values each."""
    lengths = lengths_of(key, shape)
    if math.prod(lengths) <= max(most, 1):
        return function(key[0], key[1:])
    axis = next(axis for axis, length in enumerate(lengths) if length > 1)
    whole = np.arange(shape[axis])[key[axis]] if isinstance(key[axis], slice) else key[axis]
    halves = whole[: len(whole) // 2], whole[len(whole) // 2 :]
    parts = [
        in_parts(function, [*key[:axis], half, *key[axis + 1 :]], shape, most) for half in halves
    ]
    return np.concatenate(parts, axis - len(key))
