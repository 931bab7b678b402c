"""SINDy's library: the terms that local equations may have, with their values and their names."""

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dask_rom.predictors.dynamics.spectral import Apply, along, at_once

#: Reactions are seldom of a higher degree, and higher powers are hard to tell apart.
_DEGREE = 3


class Term(NamedTuple):
    """A product of fields, times a derivative of another product. Fields are given by number."""

    factors: tuple[int, ...]
    #: What is differentiated, how often, and along which axis.
    inner: tuple[int, ...] = ()
    order: int = 0
    axis: int = 0

    def name(self, fields: Sequence[str], dims: Sequence[str]) -> str:
        """Return the term as it is printed: ``u² v``, ``u ∂x u`` or ``∂x² u``."""
        outer, inner = (_product(numbers, fields) for numbers in (self.factors, self.inner))
        if not self.order:
            return outer
        operand = f"({inner})" if len(self.inner) > 1 else f" {inner}"
        return f"{outer} ∂{dims[self.axis]}{'²' * (self.order == 2)}{operand}".strip()


def _product(numbers: tuple[int, ...], fields: Sequence[str]) -> str:
    powers = {1: "", 2: "²", 3: "³"}
    return " ".join(fields[i] + powers[power] for i, power in Counter(numbers).items())


def explicit_terms(fields: int, axes: int) -> list[Term]:
    """Return the reactions, and advection in its plain and its conservative form."""

    def products(degree: int) -> list[tuple[int, ...]]:
        return list(itertools.combinations_with_replacement(range(fields), degree))

    terms = [Term(factors) for degree in range(_DEGREE + 1) for factors in products(degree)]
    for axis in range(axes):
        terms += [Term((), inner, 1, axis) for inner in (*products(1), *products(2))]
        terms += [Term(speed, inner, 1, axis) for speed in products(1) for inner in products(1)]
    return with_parts(terms, fields)


def diffusion_terms(fields: int, axes: int) -> list[Term]:
    """Return the second derivative of each field along each axis."""
    return [Term((), (field,), 2, axis) for axis in range(axes) for field in range(fields)]


def with_parts(terms: Iterable[Term], fields: int) -> list[Term]:
    """Return the fields themselves, then these terms, each after those that it is made from."""
    ordered = dict.fromkeys(Term((field,)) for field in range(fields))

    def add(term: Term) -> None:
        for part in _parts(term):
            add(part)
        ordered.setdefault(term)

    for term in terms:
        add(term)
    return list(ordered)


def _parts(term: Term) -> list[Term]:
    if term.order:
        derivative = term._replace(factors=())
        return [Term(term.factors), derivative] if term.factors else [Term(term.inner)]
    return [Term(term.factors[:-1]), Term(term.factors[-1:])] if len(term.factors) > 1 else []


def fill(
    rows: np.ndarray,
    terms: Sequence[Term],
    derivatives: Sequence[np.ndarray | None],
    apply: Apply = at_once,
) -> None:
    """Compute a row for each of the terms of `with_parts`, given the rows of the fields."""
    row_of = dict(zip(terms, rows, strict=True))
    for term, row in row_of.items():
        parts, derivative = [row_of[part] for part in _parts(term)], derivatives[term.axis]
        if term == Term(()):
            row[...] = 1
        elif len(parts) == 2:
            apply(np.multiply, parts[0], parts[1], row)
        elif parts and derivative is not None:
            along(derivative, parts[0], term.axis, row, apply)
