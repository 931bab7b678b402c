"""The choices that define an interpolator."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from dask_rom.errors import FormatError, InputError, unknown
from dask_rom.predictors.interpolation.kernels import KERNELS
from dask_rom.schema import check_entries

PIECEWISE = ("linear", "pchip")
_ENTRIES = ("kind", "degree", "length_scales", "ridge", "log", "normalize")


@dataclass(frozen=True)
class Interpolation:
    """How to interpolate between runs. What is left as None is chosen by leave-one-out error.

    Parameters
    ----------
    kind : str, optional
        For one parameter or a full grid, "linear" or "pchip" (shape-preserving cubic). For any
        points, a radial kernel: "distance", "thin_plate", "cubic", "quintic", "matern32",
        "matern52", "inverse_multiquadric" or "gaussian".
    degree : int, optional
        Of the polynomial that is added to a kernel, up to 2; -1 for none.
    length_scales : mapping of str to float, optional
        For each parameter, the distance that a kernel counts as 1, as a fraction of its range.
    ridge : float, optional
        Smoothing (Tikhonov regularisation), relative to the norm of the kernel matrix.
    log : sequence of str, optional
        The parameters to interpolate in their logarithm.
    normalize : bool
        If False, parameters keep their own units, and so do `length_scales`; a logarithm or
        unequal length scales are then used only if given.

    Examples
    --------
    >>> import dask_rom
    >>> print(dask_rom.Interpolation("thin_plate", degree=1, log=["nu"]))
    thin_plate kernel, polynomial of degree 1, logarithm of nu
    """

    kind: str | None = None
    degree: int | None = None
    length_scales: Mapping[str, float] | None = None
    ridge: float | None = None
    log: Sequence[str] | None = None
    normalize: bool = True

    def __post_init__(self) -> None:
        if self.kind is not None and self.kind not in (*PIECEWISE, *KERNELS):
            raise unknown("interpolation", self.kind, (*PIECEWISE, *KERNELS))
        if self.kind in PIECEWISE and sets_kernel_options(self):
            raise InputError(f"{self.kind!r} interpolation has no degree, length scales or ridge.")
        lowest = KERNELS[self.kind].lowest_degree if self.kind in KERNELS else -1
        if self.degree is not None and self.degree not in range(lowest, 3):
            raise InputError(f"degree must be from {lowest} to 2 here, not {self.degree!r}.")
        if self.ridge is not None and not (_is_finite(self.ridge) and self.ridge >= 0):
            raise InputError(f"ridge must be zero or positive, not {self.ridge!r}.")
        scales = {} if self.length_scales is None else self.length_scales
        if not isinstance(scales, Mapping) or not all(
            _is_finite(s) and s > 0 for s in scales.values()
        ):
            raise InputError("length_scales must map parameter names to positive numbers.")
        plain = {  # as JSON will hold them
            "degree": self.degree and int(self.degree),
            "ridge": self.ridge and float(self.ridge),
            "length_scales": self.length_scales and {name: float(s) for name, s in scales.items()},
            "log": self.log and ((self.log,) if isinstance(self.log, str) else tuple(self.log)),
        }
        for name, value in plain.items():
            object.__setattr__(self, name, () if value == [] else value)

    def __str__(self) -> str:
        words = [f"{self.kind or 'any'} {'pieces' if self.kind in PIECEWISE else 'kernel'}"]
        if self.degree is not None:
            words.append(
                "no polynomial" if self.degree < 0 else f"polynomial of degree {self.degree}"
            )
        if self.length_scales:
            scales = " ".join(f"{name}={scale:.3g}" for name, scale in self.length_scales.items())
            words.append(f"length scales {scales}")
        if self.ridge:
            words.append(f"ridge {self.ridge:.0e}")
        if self.log:
            words.append(f"logarithm of {' and '.join(self.log)}")
        return ", ".join(words if self.normalize else [*words, "unscaled parameters"])


def to_entries(settings: Interpolation) -> dict[str, Any]:
    """Return settings as a model file holds them."""
    return {name: getattr(settings, name) for name in _ENTRIES}


def from_entries(entries: Any) -> Interpolation:
    """Undo `to_entries`."""
    check_entries(entries, "an interpolation", _ENTRIES)
    try:
        return Interpolation(**entries)
    except InputError as error:
        raise FormatError(str(error)) from None


def sets_kernel_options(settings: Interpolation) -> bool:
    """Return whether a choice is made that only a kernel has."""
    return any(x is not None for x in (settings.degree, settings.length_scales, settings.ridge))


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)
