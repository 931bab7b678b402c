"""The parameters that make a quantity least or greatest, and how far to trust them."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dask_rom.analysis.monte_carlo import DEVIATIONS
from dask_rom.analysis.search import DesignSearch
from dask_rom.errors import InputError, format_point, warn
from dask_rom.logs import stage
from dask_rom.model.model import Model, fitted_of
from dask_rom.model.quantities.goal import Constraints, Goal
from dask_rom.model.quantities.quantity import Reduction
from dask_rom.parameters.coverage import extrapolation
from dask_rom.parameters.distributions import Distributions

logger = logging.getLogger(__name__)

#: An optimum within this share of the range from its end lies on the edge.
_EDGE = 1e-3
#: A point that differs by this share of some parameter's range is another design.
_APART = 0.2
#: So is one whose margin is this many times as wide; a less wide one the optimum's own will show.
_VAGUER = 3
#: Values that agree to this share of the quantity's spread are equal, however exact the model.
_TIE = 1e-6
#: A search finds the model's errors as well as true optima, so each optimum is taken to be this
#: many deviations worse when they are compared, with each other and with the best training run.
_HOPEFUL = 0.25
#: A margin below this share of a quantity's scale is not worth a word.
_SURE = 0.01
#: At so many values of each parameter the quantity is shown.
_PROFILE = 41


@dataclass(frozen=True, eq=False, repr=False)
class Optimization:
    """What `optimize` found. Print it for a summary.

    Attributes
    ----------
    best : dict
        The best value of each parameter. An input has the number, from 0, of the best of its
        candidates.
    value : float
        The predicted quantity there.
    margin : float
        Half the width of the value's 95 % interval, by the model's estimated error.
    constraints : pandas.DataFrame
        For each constraint its ``value`` and ``margin`` there, and its limits ``low`` and ``high``.
    optima : pandas.DataFrame
        The separate optima, the best first: their parameters, ``value`` and ``margin``. A parameter
        with one of those names has a column such as ``parameter margin``.
    profiles : pandas.DataFrame
        The ``value``, its ``margin``, and whether it ``is_allowed``, where one ``parameter``
        alone is moved, and is ``at`` another value.
    notes : list of str
        What deserves attention, in sentences. Each is also a warning.

    Examples
    --------
    >>> import dask_rom, numpy as np, xarray as xr
    >>> runs = xr.Dataset(coords={"a": ("run", np.linspace(0, 1, 9)), "x": [0, 0.5, 1]})
    >>> model = dask_rom.fit(runs.assign(u=1 + (runs.a - 0.3) ** 2 + runs.x))
    >>> found = dask_rom.optimize(model, lambda fields: fields.u.max("x"))
    >>> round(found.best["a"], 2), round(found.value, 2), found.notes
    (0.3, 2.0, [])
    """

    best: dict[str, Any]
    value: float
    margin: float
    constraints: pd.DataFrame
    optima: pd.DataFrame
    profiles: pd.DataFrame
    notes: list[str]

    def __repr__(self) -> str:
        lines = [format_point(self.best), f"value {self.value:.6g} ± {self.margin:.2g}"]
        for number, (value, margin, low, high) in enumerate(self.constraints.to_numpy(), 1):
            limits = [f"at least {low:.6g}"] * bool(low > -np.inf)
            limits += [f"at most {high:.6g}"] * bool(high < np.inf)
            lines.append(f"constraint {number}: {value:.6g} ± {margin:.2g}, {' and '.join(limits)}")
        return "\n  ".join(["<dask_rom.Optimization>", *lines, *self.notes])


@stage(logger, "Optimizing")
def optimize(
    model: Model,
    quantity: Reduction,
    *,
    bounds: Distributions = None,
    constraints: Constraints = (),
    maximize: bool = False,
    starts: int = 8,
    seed: int = 0,
) -> Optimization:
    """Find the parameters that make a quantity least, or greatest.

    Parameters
    ----------
    model : Model
    quantity : callable
        Takes predicted fields, as a Dataset that may have a dim ``run``, and reduces all their
        other dims: ``lambda fields: fields.u.max(["time", "x"])``.
    bounds : dict, optional
        For any parameter a range ``(low, high)`` or a fixed number; by default its training range.
        A category takes a level or a list of them. An input, such as a shape, takes one array or a
        batch of candidates; by default they are the training runs'.
    constraints : list of tuple
        Each is ``(quantity, low, high)``, with None for no limit, or SciPy's
        ``NonlinearConstraint`` of a quantity.
    maximize : bool
    starts : int
        A local search begins at so many of the best of some evenly spread points.
    seed : int

    Returns
    -------
    Optimization

    Warns
    -----
    DaskRomWarning
        If the optimum lies on an edge, is not told apart from another design, may break a
        constraint within the model's error, or lies where the model is doubtful.

    Examples
    --------
    >>> import dask_rom, numpy as np, xarray as xr
    >>> runs = xr.Dataset(coords={"a": ("run", np.linspace(0, 1, 9)), "x": [0, 0.5, 1]})
    >>> model = dask_rom.fit(runs.assign(u=1 + (runs.a - 0.3) ** 2 + runs.x))
    >>> large = (lambda fields: fields.a, 0.5, None)
    >>> found = dask_rom.optimize(model, lambda f: f.u.max("x"), constraints=[large])
    >>> round(found.best["a"], 2)
    0.5
    """
    fitted, goal = fitted_of(model), Goal.of(quantity, constraints, maximize)
    if not isinstance(starts, int | np.integer) or starts < 1:
        raise InputError(f"starts must be a whole number from 1, not {starts!r}.")
    search = DesignSearch(fitted, goal, bounds)
    optima, others = search.optima(int(starts), np.random.default_rng(seed))
    places, separate = np.vstack([optima, others]), len(optima)
    values = search.values(places)
    errors = np.column_stack([one.errors(search.rows(places)) for one in search.quantities])
    if known := search.best_run():
        run, place, of_run = known
        lost = np.column_stack([one.errors_of_runs(run) for one in search.quantities])
        places, values, errors = map(np.vstack, ([place, places], [of_run, values], [lost, errors]))
        separate += 1
    order = np.argsort(
        goal.sign * values[:separate, 0] + _HOPEFUL * errors[:separate, 0], kind="stable"
    )
    order = np.append(order, np.arange(separate, len(places)))
    places, values, margins = places[order], values[order], DEVIATIONS * errors[order]
    listed = [i for i in range(separate) if not (known and i and order[i] == 0)]  # a run must win
    limits = {"low": goal.limits[0], "high": goal.limits[1]}
    result = Optimization(
        search.point(places[0]),
        float(values[0, 0]),
        float(margins[0, 0]),
        pd.DataFrame({"value": values[0, 1:], "margin": margins[0, 1:]} | limits),
        pd.DataFrame(map(search.point, places[listed]))
        .rename(columns={"value": "parameter value", "margin": "parameter margin"})
        .assign(value=values[listed, 0], margin=margins[listed, 0]),
        _profiles(search, places[0]),
        [],
    )
    rows = search.rows(places)
    notes = [
        *_on_edges(search, places[0]),
        *_on_rivals(search, places, values[:, 0], margins[:, 0]),
        *_on_constraints(result.constraints, search.scales[1:]),
        *filter(None, [extrapolation(rows[:1], fitted.reach)]),
        *dict.fromkeys(doubt for one in search.quantities for doubt in one.doubts(rows[:1])),
    ]
    for note in notes:
        warn(note)
    return replace(result, notes=notes)


def _profiles(search: DesignSearch, best: np.ndarray) -> pd.DataFrame:
    tables = []
    for i, name in enumerate(search.names):
        count = search.counts[i]
        settings = (
            np.arange(min(count, _PROFILE))
            if count
            else np.linspace(0, 1, search.resolution(_PROFILE))
        )
        places = np.tile(best, (len(settings), 1))
        places[:, i] = settings
        values = search.values(places)
        columns = {
            "parameter": name,
            "at": [search.point(place)[name] for place in places],
            "value": values[:, 0],
            "margin": DEVIATIONS * search.quantities[0].errors(search.rows(places)),
            "is_allowed": search.excess(values) == 0,
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def _on_edges(search: DesignSearch, best: np.ndarray) -> Iterator[str]:
    point, numbers = search.point(best), search.model.design.space.numbers
    for name, share in zip(search.names, best, strict=True):
        if name in numbers and min(share, 1 - share) < _EDGE:
            runs = search.model.reach.points[:, search.model.design.space.slices[name]]
            gap = min(point[name] - runs.min(), runs.max() - point[name])
            remedy = "widen its bounds" if gap > _EDGE * np.ptp(runs) else "add runs there"
            yield (
                f"The optimum lies on the edge of the range of {name}, at {point[name]:.6g}. A "
                f"better one may lie beyond it: if that is allowed, {remedy}."
            )


def _on_rivals(
    search: DesignSearch, places: np.ndarray, values: np.ndarray, margins: np.ndarray
) -> Iterator[str]:
    gaps = abs(values - values[0])
    is_rival = abs(places - places[0]).max(axis=1) > _APART
    # However near it is, a point of which far less is known may hide a peak between the runs.
    is_rival |= margins > _VAGUER * margins[0] + _SURE * search.scales[0]
    is_rival &= gaps <= np.hypot(margins, margins[0]) + _TIE * search.scales[0]
    if is_rival.any():
        rival = np.flatnonzero(is_rival)[gaps[is_rival].argmin()]
        yield (
            f"The optimum is not told apart from {format_point(search.point(places[rival]), 4)}, "
            f"which gives {values[rival]:.6g} ± {margins[rival]:.2g}. If they differ at all, more "
            "runs will tell: suggest and refine take the quantity."
        )


def _on_constraints(constraints: pd.DataFrame, scales: np.ndarray) -> Iterator[str]:
    for number, (value, margin, low, high) in enumerate(constraints.to_numpy(), 1):
        if min(value - low, high - value) < margin > _SURE * scales[number - 1]:
            yield (
                f"Constraint {number} holds only within the model's error: it is {value:.6g} ± "
                f"{margin:.2g}. Tighten it by that much, or check with a run."
            )
