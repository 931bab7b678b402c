from functools import reduce

import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from dask_rom import DaskRomError, Study
from dask_rom.pde.stepper import Stepper

DIFFUSION = np.array([[1.0, 0.3, 0.0], [0.2, 0.8, -0.1], [0.1, 0.0, 0.5]])
POINT = {"k": 0.3}


def rates(a, b, c, k, x, t):
    return a * b / (1 + c**2) - a, k - a * b + np.sin(x) * t, a**3 - c


def three_species(points, boundary, reactions=None):
    return Study(
        system={
            "species": ["a", "b", "c"],
            "diffusion": [[1, "k", 0], [0.2, 0.8, -0.1], [0.1, 0, "1 / 2"]],
            "reactions": reactions
            or {"a": "a * b / (1 + c**2) - a", "b": "k - a * b + sin(x) * t", "c": "a**3 - c"},
        },
        grid={"lengths": [1.0, 2.0, 1.5][: len(points)], "points": points, "boundary": boundary},
        time={"end": 0.2, "step": 0.01, "save_every": 2},
        initial={
            "seed": 3,
            "a": {"value": "1 + x", "noise": 0.1},
            "b": {"value": 0.5, "noise": 1},
            "c": 2,
        },
        sweep={"k": [0.3]},
    )


def solve(study, point=POINT, length=4, **resume):
    blocks = Stepper(study, point).blocks(length, **resume)
    return np.concatenate([block.copy() for block in blocks], axis=1)


def sparse_solve(points, lengths, boundary):
    """The scheme as the paper writes it, with Kronecker products and a sparse LU."""
    terms, spacings = [], []
    for axis, (n, length) in enumerate(zip(points, lengths, strict=True)):
        second = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)).tolil()
        if boundary == "neumann":
            second[0, 1] = second[-1, -2] = 2
        else:
            second[0, -1] = second[-1, 0] = 1
        spacings.append(length / (n - (boundary == "neumann")))
        factors = [
            second / spacings[-1] ** 2 if i == axis else sparse.eye(m) for i, m in enumerate(points)
        ]
        terms.append(reduce(sparse.kron, factors))
    size = np.prod(points)
    lu = splu((sparse.eye(3 * size) - 0.01 * sparse.kron(DIFFUSION, sum(terms))).tocsc())
    x = np.indices(points)[0] * spacings[0]
    rng = np.random.default_rng(3)
    states = [np.stack([1 + x + 0.1 * rng.random(points), 0.5 + rng.random(points), 2 + 0 * x])]
    for step in range(20):
        explicit = states[-1] + 0.01 * np.stack(rates(*states[-1], 0.3, x, step * 0.01))
        states.append(lu.solve(explicit.ravel()).reshape(3, *points))
    return np.stack(states[::2], axis=1)


@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
@pytest.mark.parametrize(
    "points", [(17,), (129,), (128,), (9, 14), (101, 6), (5, 96), (5, 7, 6), (4, 101, 3)]
)
@pytest.mark.parametrize("reactions", [None, rates])
def test_agrees_with_a_sparse_kronecker_solve(points, boundary, reactions):
    study = three_species(points, boundary, reactions)
    expected = sparse_solve(points, study.grid.lengths, boundary)
    np.testing.assert_allclose(solve(study), expected, rtol=0, atol=1e-10)


def test_a_continued_run_is_bit_identical():
    study = three_species((101, 9), "neumann")
    whole = solve(study)
    assert np.array_equal(
        solve(study, length=3, start=5, previous=whole[:, 4].copy()), whole[:, 5:]
    )


def test_saved_times_are_whole_steps():
    times = Study.load("schnakenberg").time.values()
    assert times.tolist() == [step * 0.001 for step in range(5001)]


def test_a_run_that_blows_up_is_named_with_its_time():
    study = three_species((5,), "neumann", {"a": "exp(k * a * 100)", "b": 0, "c": "0"})
    with pytest.raises(DaskRomError, match=r"k=0\.3 blew up by t = 0\.02"):
        solve(study)


def test_a_callable_that_returns_too_few_rates_is_refused():
    with pytest.raises(DaskRomError, match="must return a tuple or dict"):
        solve(three_species((5,), "neumann", lambda a: (a, a)))
