"""Variables that are computed only where they are indexed."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr
from xarray.core import indexing

from dask_rom.tensor.indexing import lengths_of

#: Takes a slice or an index array for each axis, each on its own, and keeps all the axes.
Compute = Callable[..., np.ndarray]

#: Copying this much takes no longer than setting up a lazy copy.
_COPIED_AT_ONCE_BYTES = 2**16


def lazy_variable(
    sizes: Mapping[str, int], compute: Compute, attrs: Mapping[Any, Any], dtype: Any = np.float64
) -> xr.Variable:
    """Return a variable that users may index and assign to, like one opened from a file."""
    lazy: Any = indexing.LazilyIndexedArray(
        _Computed(tuple(sizes.values()), np.dtype(dtype), compute)
    )
    editable = indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))
    return plain_variable(tuple(sizes), editable, attrs)


def plain_variable(dims: Any, array: Any, attrs: Mapping[Any, Any]) -> xr.Variable:
    """Wrap an array as it is. To check its type, xarray would import dask.array, which is slow."""
    return xr.Variable(dims, array, deepcopy(attrs) if attrs else None, fastpath=True)


def own_copy(variable: xr.Variable) -> xr.Variable:
    """Return a copy that a user may edit. A mesh is copied only if it is looked at."""
    if variable.nbytes < _COPIED_AT_ONCE_BYTES:
        return variable.copy(deep=True)
    sizes = {str(dim): n for dim, n in variable.sizes.items()}
    return lazy_variable(sizes, partial(_copy, variable.values), variable.attrs, variable.dtype)


def _copy(values: np.ndarray, *key: Any) -> np.ndarray:
    for axis, part in enumerate(key):
        values = values[(*[slice(None)] * axis, part)]
    return values.copy()


@dataclass(frozen=True, eq=False, repr=False)
class _Computed(xr.backends.BackendArray):
    shape: tuple[int, ...]
    dtype: np.dtype
    compute: Compute

    @cached_property
    def token(self) -> str:
        return uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self.token

    def __deepcopy__(self, _memo: object) -> "_Computed":
        return self

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._values)

    def _values(self, key: tuple[Any, ...]) -> np.ndarray:
        is_scalar = [isinstance(part, int | np.integer) for part in key]
        parts = [slice(p, p + 1 or None) if s else p for p, s in zip(key, is_scalar, strict=True)]
        lengths = lengths_of(parts, self.shape)
        shape = [n for n, s in zip(lengths, is_scalar, strict=True) if not s]
        return self.compute(*parts).reshape(shape) if all(lengths) else np.empty(shape, self.dtype)
