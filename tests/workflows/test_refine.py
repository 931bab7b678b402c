import numpy as np
import pytest

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning, Study, refine
from dask_rom.model.judging.assessment import assess
from dask_rom.model.model import fitted_of


def front(reaction="tanh(40 * (k - 0.63)) * (1 + x) + 3 - u"):
    """A family that changes quickly near k = 0.63, and hardly elsewhere."""
    return Study(
        system={"species": ["u"], "diffusion": [[0.01]], "reactions": {"u": reaction}},
        grid={"lengths": [1], "points": [9]},
        time={"end": 1, "step": 0.1},
        initial={"u": 1},
        sweep={"k": np.linspace(0, 1, 5)},
    )


@pytest.mark.slow
def test_refining_beats_even_spacing(workdir):
    model = refine(front(), "out", max_runs=17, batch=2)
    even = dask_rom.fit(
        dask_rom.simulate(front().replace(sweep={"k": np.linspace(0, 1, 17)}), "even.zarr")
    )
    truth = dask_rom.simulate(front().replace(sweep={"k": np.arange(0.01, 1, 0.02)}), "truth.zarr")
    assert len(model.points) == 17
    assert (
        assess(fitted_of(model), truth).errors.error.mean()
        < assess(fitted_of(even), truth).errors.error.mean() / 2
    )


@pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")
@pytest.mark.slow
def test_a_larger_budget_continues_where_the_smaller_ended(workdir):
    refine(front(), "steps", max_runs=9, batch=2)
    written = (workdir / "steps/snapshots.zarr/u/c/8/0/0").stat().st_mtime_ns
    assert (
        refine(front(), "steps", max_runs=13, batch=2).points
        == refine(front(), "once", max_runs=13, batch=2).points
    )
    assert (workdir / "steps/snapshots.zarr/u/c/8/0/0").stat().st_mtime_ns == written


@pytest.mark.slow
def test_it_stops_at_the_target_and_warns_if_the_budget_ends_first(workdir):
    with pytest.warns(DaskRomWarning, match="above the target 0.003"):
        refine(front(), "out", max_runs=11, target_error=3e-3, batch=2)
    model = refine(front(), "out", max_runs=99, target_error=3e-3, batch=2)
    truth = dask_rom.simulate(front().replace(sweep={"k": np.arange(0.01, 1, 0.02)}), "truth.zarr")
    assert len(model.points) < 40
    assert assess(fitted_of(model), truth).errors.error.max() < 9e-3


@pytest.mark.slow
def test_a_point_that_diverges_is_left_out_and_not_tried_again(workdir):
    with pytest.warns(DaskRomWarning) as caught:
        model = refine(
            front("tanh(40 * (k - 0.63)) + 3 - u + 0 / (k - 0.625)"), "out", max_runs=12, batch=1
        )
    assert sum("k=0.625 blew up" in str(warning.message) for warning in caught) == 1
    assert len(model.points) == 11


@pytest.mark.parametrize(
    "options", [{"max_runs": 4}, {"max_runs": 9, "target_error": 1e-5}, {"max_runs": 9, "batch": 0}]
)
def test_an_impossible_request_is_refused(workdir, options):
    with pytest.raises(DaskRomError):
        refine(front(), "out", **options)
    assert not (workdir / "out").exists()


@pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")
def test_a_parameter_with_two_values_is_tested_before_the_target_counts_as_met(workdir):
    study = front().replace(
        system={"reactions": {"u": "k + sin(pi * b) - u"}}, sweep={"k": [1, 2, 3, 4], "b": [0, 1]}
    )
    model = refine(study, "out", max_runs=11, target_error=1e-3, batch=1)
    assert len(model.points) == 11
    assert any(0.3 < point["b"] < 0.7 for point in model.points)


@pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")
def test_a_function_is_refined_and_called_once_for_each_run(workdir):
    x, times = np.linspace(0, 1, 9), [0, 1, 2]

    def solve(k):
        with open("calls", "a") as calls:  # noqa: PTH123
            calls.write(f"{k!r} ")
        for time in times:
            yield {"u": 2 + time * x * np.tanh(10 * (k - 0.63))}

    options = {"parameters": {"k": np.linspace(0, 1, 5)}, "dims": "x", "coords": {"time": times}}
    refine(solve, "out", max_runs=9, batch=2, **options)
    model = refine(solve, "out", max_runs=15, batch=2, **options)
    called = sorted(map(float, (workdir / "calls").read_text().split()))
    assert called == sorted(point["k"] for point in model.points)
    assert len(called) == 15
    assert np.allclose(model.predict({"k": 0.6}).u[1], 2 + x * np.tanh(-0.3), atol=1e-2)
    x[0] = -1
    with pytest.raises(DaskRomError, match="was made differently"):
        refine(solve, "out", max_runs=17, **options)
    with pytest.raises(DaskRomError, match="parameters="):
        refine(solve, "other", max_runs=9)
    with pytest.raises(DaskRomError, match="are for a function"):
        refine(front(), "other", max_runs=9, **options)


DECADES = """
system = { species = ["u"], diffusion = [[0]], reactions = { u = 0 } }
grid = { lengths = [1], points = [9] }
time = { end = 0.2, step = 0.1 }
initial = { u = "exp(-k * (1 + x))" }
sweep = { k = [1, 3, 5, 7] }
test = { k = [6] }
"""


@pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")
@pytest.mark.parametrize("words", [["run"], ["run", "--no-snapshots"], ["refine", "--max-runs=5"]])
def test_the_choices_of_a_fit_are_passed_on(cli, workdir, words):
    (workdir / "study.toml").write_text(DECADES)
    words = [*words, "study.toml", "--out=o"]
    for wrong in ("--transform=ln", "--transform=w=log", "--bounds=1:0", "--predictor=best"):
        cli(*words, wrong, status=1)
        assert not (workdir / "o").exists()
    cli(*words, "--transform=log", "--bounds=0:0.4", "--predictor=interpolation", "--tol=1e-8")
    model = dask_rom.load("o/model.zarr")
    # The logarithm is linear in k, so only with the transform are the smallest values right.
    assert np.allclose(model.predict({"k": 6}).u, np.exp(-6 * np.linspace(1, 2, 9)), 1e-3, 0)
    assert model.predict({"k": 0.8}).u.max() == 0.4


def test_refine_takes_the_choices_of_a_fit_in_python(workdir):
    options = {"parameters": {"k": [1, 3, 5, 7]}, "max_runs": 4, "transform": "log"}
    model = refine(lambda k: np.exp(-3 * k), "out", **options)
    assert np.isclose(model.predict({"k": 6}).data, np.exp(-18), rtol=1e-3, atol=0)
