"""The one guard around whatever a fit only tries: a candidate that fails merely loses."""

import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from dask_rom.errors import DaskRomError, ResourceError

logger = logging.getLogger(__name__)

T = TypeVar("T")


class BreakdownError(ArithmeticError):
    """A candidate's numerics break down on this data, as by giving NaN or infinity."""


@dataclass(frozen=True)
class Failure:
    """Why a candidate could not be had."""

    reason: str


def attempt(candidate: str, build: Callable[[], T]) -> T | Failure:
    """Return what `build` makes, or why it cannot.

    Data can defeat the numerics, or outgrow the memory. Any other exception is a fault of ours. The
    user still gets a model, with a `RuntimeWarning`, which the tests turn into an error.
    """
    try:
        return build()
    except (np.linalg.LinAlgError, BreakdownError, MemoryError, ResourceError) as error:
        failure = Failure(str(error) or "the memory ran out")
        logger.info("Trying %s failed, so it loses: %s", candidate, failure.reason)
        return failure
    except (DaskRomError, Warning):  # bad input, a broken store, or a warning made an error
        raise
    except Exception as error:
        message = f"Trying {candidate} failed unexpectedly, so it is not used: {error!r}."
        warnings.warn(f"{message} Please report this.", RuntimeWarning, stacklevel=1)
        return Failure(repr(error))


def check_finite(*arrays: np.ndarray) -> None:
    """Fail the candidate unless all these values are finite."""
    if not all(np.isfinite(values).all() for values in arrays):
        raise BreakdownError("its values are not finite")
