"""Turning a category's simplex, so that its axes are the ways in which the levels differ.

A kernel has a length scale for each axis. Along those of a plain coding, all levels are about
equally far apart, though two materials may be nearly alike. So each level's effect on the fields
is found by least squares (an analysis of covariance), and the axes become those effects' principal
components. The tuner can then bring like levels together, as a latent-variable process does
(Zhang, Tao, Chen and Apley, *Technometrics* 62, 2020). No name enters any of this.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import helmert

from dask_rom.parameters.design import Design
from dask_rom.parameters.kinds import Category

#: The other members enter the regression by so many of their leading columns.
_COLUMNS_OF_INPUTS = 2
#: Axes along which the effects are smaller than this share keep their direction, or rounding
#: would choose it.
_FAINT = 1e-5


def with_principal_contrasts(design: Design, fields: Sequence[np.ndarray]) -> Design:
    """Return the design with each category turned, given each field's coefficients."""
    if not design.space.categories:
        return design
    values = np.hstack([one / (np.linalg.norm(one) or 1) for one in fields])
    turned = [_turned(one, design, values) for one in design.space.categories.values()]
    return Design.of(design.space.with_members(*turned), design.count)


def _turned(category: Category, design: Design, values: np.ndarray) -> Category:
    if (count := len(category.levels)) < 2:
        return category
    terms = np.hstack([category.values[:, None] == category.levels, _others(category, design)])
    effects = np.linalg.lstsq(terms, values)[0][:count]
    order = np.argsort(np.linalg.norm(effects, axis=1), kind="stable")
    plain = helmert(count).T
    contrasts = plain.T @ effects[order]
    gram = contrasts @ contrasts.T
    axes = np.linalg.eigh(gram + np.diag(_FAINT**2 * gram.trace() / np.arange(1, count)))[1]
    corners = plain @ axes[:, ::-1]
    corners *= np.where(np.sqrt(np.arange(count)) @ corners < 0, -1, 1)
    return replace(category, levels=category.levels[order], corners=corners)


def _others(category: Category, design: Design) -> np.ndarray:
    """Return the other members' columns about their means; with many runs, squares too."""
    space = design.space
    is_used = design.varies & (space.owners != category.name)
    for one in space.inputs:
        is_used[space.slices[one.name]][_COLUMNS_OF_INPUTS:] = False
    columns = design.points[:, is_used] / np.ptp(design.points[:, is_used], axis=0)
    columns -= columns.mean(axis=0)
    squares = columns[:, space.is_of(space.numbers)[is_used]] ** 2
    both = np.hstack([columns, squares - squares.mean(axis=0)])
    return both if design.count > 2 * (both.shape[1] + len(category.levels)) else columns
