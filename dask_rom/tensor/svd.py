"""Truncated singular value decompositions of an unfolding, in memory or in dask blocks.

Each kernel measures the energy that it discards, so each keeps a tolerance.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dask_rom.errors import InputError
from dask_rom.tensor.matrices import (
    Array,
    energy_of,
    gram,
    keep_if_small,
    r_factor,
    residual_energy,
    sketch,
)

Kernel = Literal["auto", "tsqr", "randomized", "gram"]

_EPSILON = float(np.finfo(float).eps)
#: Up to this short side, a Gram matrix costs no more than one random sketch.
_CHEAP_SIDE = 48
#: Up to this short side, an exact kernel beats several passes over a lazy array.
_LAZY_EXACT_SIDE = 1024
#: The exact kernels hold a few square matrices of the short side: 2 GB each at this length.
_LARGEST_EXACT_SIDE = 16384
#: More than the rank of most smooth blocks, so that one pass confirms the basis.
_SAMPLED_COLUMNS = 64
#: As Halko, Martinsson and Tropp advise (*SIAM Review* 53, 2011).
_OVERSAMPLING = 10
_POWER_STEPS = 2


@dataclass(frozen=True)
class Limit:
    """Where to truncate: at a `rank`, or else where the discarded energy reaches `budget`."""

    budget: float = 0.0
    rank: int | None = None


@dataclass(frozen=True, eq=False)
class TruncatedSvd:
    """A matrix split into the part within an orthonormal basis and the energy outside it."""

    basis: np.ndarray
    #: All singular values found; the leading ones belong to the basis.
    values: np.ndarray
    lost: float
    #: ``basis.T @ matrix``, if the kernel has it at hand.
    projected: Array | None = None

    @property
    def rank(self) -> int:
        """The number of basis vectors."""
        return self.basis.shape[1]


def truncated_svd(
    matrix: Array, energy: float, limit: Limit, kernel: Kernel = "auto", seed: int = 0
) -> TruncatedSvd:
    """Return the leading left singular vectors of a matrix whose squared norm is `energy`."""
    side = min(matrix.shape)
    if kernel == "auto":
        in_memory = isinstance(matrix, np.ndarray)
        exact_side = _CHEAP_SIDE if in_memory else _LAZY_EXACT_SIDE
        if side <= max(exact_side, 4 * (limit.rank or 0)) or matrix.size < 2**15:
            return _exact(matrix, energy, limit)
        return _randomized(
            matrix, energy, limit, np.random.default_rng(seed), opportunist=in_memory
        )
    if kernel == "randomized":
        return _randomized(matrix, energy, limit, np.random.default_rng(seed), opportunist=False)
    if side > _LARGEST_EXACT_SIDE:
        raise InputError(
            f"svd={kernel!r} needs a {side} x {side} matrix for an unfolding of shape "
            f"{matrix.shape}. Use svd='randomized' or 'auto'."
        )
    return _exact(matrix, energy, limit, allow_gram=kernel == "gram")


def gram_noise(side: int, energy: float) -> float:
    """Return a bound on the rounding error in a sum of a Gram matrix's eigenvalues."""
    return side * _EPSILON * energy


def tail_sums(energies: np.ndarray) -> np.ndarray:
    """Return what is discarded at each rank from 0 to all, summing from the small end."""
    padded = np.concatenate([energies, np.zeros_like(energies[:1])])
    return np.cumsum(padded[::-1], axis=0)[::-1]


def _exact(matrix: Array, energy: float, limit: Limit, *, allow_gram: bool = True) -> TruncatedSvd:
    """Decompose on the short side, by its Gram matrix if that resolves the tail, else by QR."""
    is_wide = matrix.shape[0] <= matrix.shape[1]
    tall = matrix.T if is_wide else matrix
    noise = gram_noise(tall.shape[1], energy)
    use_gram = allow_gram and (limit.rank is not None or limit.budget >= 10 * noise)
    if use_gram:
        squares, vectors = np.linalg.eigh(gram(tall))
        values, vectors = np.sqrt(squares[::-1].clip(0)), vectors[:, ::-1]
    else:
        _, values, rows = np.linalg.svd(r_factor(tall), full_matrices=False)
        vectors, noise = rows.T, 0.0
    tails = tail_sums(values**2)
    tails[:-1] += noise
    rank = limit.rank or max(1, int(np.argmax(tails <= limit.budget)))
    kept = min(rank, len(values))
    if use_gram and limit.rank and values[kept - 1] ** 2 < 1e6 * noise:
        return _exact(matrix, energy, limit, allow_gram=False)
    basis = np.ascontiguousarray(vectors[:, :kept])
    if not is_wide:
        basis = _orthonormal(np.asarray(basis.T @ matrix.T).T, rank)
    return TruncatedSvd(basis, np.pad(values, (0, rank - kept)), float(tails[kept]))


def _randomized(
    matrix: Array, energy: float, limit: Limit, rng: np.random.Generator, *, opportunist: bool
) -> TruncatedSvd:
    """Grow a basis from random sketches until what it misses is within the limit.

    An `opportunist` starts from a sample of the columns, which costs no pass over the matrix,
    and turns to an exact kernel once the rank proves high.
    """
    side = min(matrix.shape)
    if limit.rank:
        size = min(side, limit.rank + _OVERSAMPLING)
        basis = _orthonormal(sketch(matrix, size, rng), max(size, limit.rank))
        for _ in range(_POWER_STEPS):
            basis = _power_step(matrix, basis)
    elif opportunist:
        basis = _sampled_basis(matrix, limit.budget, rng)
    else:
        basis = _orthonormal(sketch(matrix, min(side, 2 * _OVERSAMPLING), rng))
    while True:
        size = basis.shape[1]
        if opportunist and size > side / 3 and not limit.rank:
            return _exact(matrix, energy, limit)
        projected = keep_if_small(basis.T @ matrix)
        captured = energy_of(projected)
        missed = _missed_energy(matrix, basis, projected, energy - captured, energy, limit)
        if limit.rank or size >= side or missed <= limit.budget:
            inner = _exact(
                projected, captured, replace(limit, budget=max(0, limit.budget - missed))
            )
            # A basis that only just suffices would give a needlessly high rank.
            if limit.rank or size >= side or missed <= limit.budget / 2 or 2 * inner.rank <= size:
                lost = missed + inner.lost
                return TruncatedSvd(
                    basis @ inner.basis, inner.values, lost, inner.basis.T @ projected
                )
        more = sketch(matrix, min(side - size, max(size, _OVERSAMPLING)), rng)
        basis = np.linalg.qr(np.hstack([basis, more])).Q


def _sampled_basis(matrix: np.ndarray, budget: float, rng: np.random.Generator) -> np.ndarray:
    count = min(_SAMPLED_COLUMNS, matrix.shape[1])
    sample = matrix[:, np.sort(rng.choice(matrix.shape[1], count, replace=False))]
    # Far below the sample's fair share of the budget, since it misses the rarer directions.
    share = budget * count / matrix.shape[1] / 100
    split = _exact(sample, energy_of(sample), Limit(share / 100))
    needed = int(np.argmax(tail_sums(split.values**2) <= share))
    # Spare vectors cost less than another pass, unless they are only noise.
    return split.basis[:, : needed + needed // 2 + 1]


def _missed_energy(
    matrix: Array, basis: np.ndarray, projected: Array, guess: float, energy: float, limit: Limit
) -> float:
    """Return the energy outside `basis`: the difference `guess`, unless rounding swamps it."""
    noise = 1000 * _EPSILON * energy
    if limit.rank or limit.budget >= 10 * noise or guess > limit.budget + noise:
        return max(guess, 0.0) + noise
    return residual_energy(matrix, basis, projected)


def _power_step(matrix: Array, basis: np.ndarray) -> np.ndarray:
    """Multiply by the matrix and its transpose, normalising between so no accuracy is lost."""
    rows = keep_if_small(basis.T @ matrix)
    _, values, rotation = np.linalg.svd(r_factor(rows.T), full_matrices=False)
    whitening = rotation / np.maximum(values, _EPSILON * values[0] or 1.0)[:, None]
    return _orthonormal(np.asarray(matrix @ (whitening @ rows).T), basis.shape[1])


def _orthonormal(vectors: np.ndarray, count: int = 0) -> np.ndarray:
    """Orthonormalise columns in order, and complete them to `count`. May overwrite `vectors`."""
    if count > vectors.shape[1]:
        return np.linalg.qr(np.pad(vectors, [(0, 0), (0, count - vectors.shape[1])])).Q
    products = vectors.T @ vectors
    lengths = np.sqrt(products.diagonal())
    if lengths.min() > 0:
        cosines = products / lengths / lengths[:, None]
        # For nearly orthogonal columns, Cholesky is as accurate as Householder and far faster.
        if np.abs(cosines).sum(axis=0).max() < 1.5:
            correction = np.linalg.inv(np.linalg.cholesky(cosines)) / lengths
            for panel in np.array_split(vectors, 1 + vectors.size // 2**17):
                panel[...] = (correction @ panel.T).T  # in place: the columns may be very long
            return vectors
    return np.linalg.qr(vectors).Q
