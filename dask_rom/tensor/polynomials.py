"""Polynomials of low degree in several variables."""

import numpy as np


def monomials(points: np.ndarray, degree: int) -> np.ndarray:
    """Return the terms up to this degree, 2 at most, at each point; none for the degree −1."""
    terms = [points[..., :0], np.ones((*points.shape[:-1], 1)), points]
    if degree == 2:
        terms += [points[..., i:] * points[..., i, None] for i in range(points.shape[-1])]
    return np.concatenate(terms if degree == 2 else terms[: degree + 2], axis=-1)
