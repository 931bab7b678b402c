"""Which equations are found in other solvers' runs, and what is said of them."""

import re

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import dask_rom
from benchmarks import more_systems, reference_solvers, systems
from dask_rom import DaskRomWarning
from dask_rom.predictors.dynamics.learning.weak_form import time_weights
from dask_rom.predictors.dynamics.local.calculus import TermProgram, by_differences
from dask_rom.predictors.dynamics.local.spectral import GridAxis
from dask_rom.predictors.dynamics.local.terms import DIVERGENCE, Term
from tests.support import fisher, relative_error

CASES = systems.CASES | more_systems.WITHIN | more_systems.BEYOND


def learn(runs):
    return dask_rom.fit(runs, predictor="dynamics")


def runs_of(name):
    system, parameter, train, test = CASES[name]
    return [systems.dataset(system, parameter, values) for values in (train, test[:1])]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow, id=values[0])


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("robin_slab", ["∂n T = 0.7 at the first x and ∂n T = 0.2 biot - biot T at the last x"]),
        ("burgers_reynolds", ["u = -0.2 at the last x", "= -u ∂x u + re⁻¹ ∂x² u"]),
        slow("implicit_nagumo", ["; 2 implicit Euler steps", "-3 a u + (3 + 3 a) u² - 3 u³"]),
        slow("allen_cahn", ["= u - u³ + eps² ∂x² u"]),
        slow("keller_segel", ["= u - u² + ∂x² u - chi ∇·(u∇v)"]),
        slow("skt", ["= 60 u - 25 u² - 20 u v + 0.2 ∂x² u + b ∇²(u v)"]),
        slow("gierer_meinhardt", ["= 0.1 - u + u²/v + ∂x² u"]),
        slow("lengyel_epstein", ["= 20 b u - 20 b u v/(1 + u²) + 30 ∂x² v"]),
        slow("reactor", ["s = 1 one step beyond", "= -5 s b/(1 + 2.5 s) - speed ∂x⁻ s"]),
        slow("brusselator_dirichlet", ["v = 0.5 b half a step beyond the first x"]),
        slow("cahn_hilliard", ["= -∂x² c + ∇²(c³) - gamma ∇⁴c"]),
        slow("korteweg_de_vries", ["exact derivatives", "= -3 ∂x(u²) - b ∂x³ u"]),
        slow("gray_scott_nine_point", ["(1, 4, -20) / 6; 10 explicit Euler steps"]),
        slow("schnakenberg_uneven", ["= 0.9 - u² v + d ∂x² v"]),
    ],
)
def test_an_equation_within_the_terms_is_identified(name, printed, tmp_path):
    training, test = runs_of(name)
    learn(training).save(tmp_path / "model.zarr")
    model = dask_rom.load(tmp_path / "model.zarr")
    assert [text for text in printed if text not in repr(model)] == []
    assert repr(model).count("identified; it explains all but") == len(model.fields)
    assert model.validate(test).error.max() < 1e-4


@pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")
@pytest.mark.parametrize("name", ["sine", slow("gompertz"), slow("faint_source")])
def test_an_equation_beyond_the_terms_is_called_an_approximation(name):
    training, test = runs_of(name)
    model = learn(training)
    assert "identified" not in repr(model)
    assert "an approximation" in repr(model)
    assert not re.search("; (continuous time|[0-9]+ .* Euler)", repr(model))
    assert model.validate(test).error.max() < dask_rom.fit(training).validate(test).error.max()


@pytest.mark.slow
def test_under_noise_the_terms_are_right_but_not_called_identified():
    training, test = runs_of("schnakenberg")
    rng = np.random.default_rng(1)
    model = learn(training.map(lambda u: u + 1e-3 * u.values.std() * rng.normal(size=u.shape)))
    number = "[0-9.]+"
    assert re.search(rf"∂v/∂t = {number} - {number} u² v \+ {number} d ∂x² v\n", repr(model))
    assert repr(model).count("an approximation, since the snapshots are too noisy") == 2
    assert model.validate(test).error.max() < 1e-2


@pytest.mark.slow
def test_useless_dynamics_on_a_mesh_leave_the_trust_warning():
    runs = runs_of("kuramoto_sivashinsky")[0]
    with pytest.warns(DaskRomWarning) as said:
        model = learn(runs.isel(x=np.random.default_rng(0).permutation(256)))
    assert model.predictors["u"] != "dynamics"
    assert "not evenly spaced" in str(said[0].message)
    assert "no better than a trivial" in str(said[1].message)


@pytest.mark.parametrize(
    "order", [("x", "species"), pytest.param(("species", "x"), marks=pytest.mark.slow)]
)
def test_components_are_fields_of_the_equations(order, tmp_path):
    x, times = np.arange(24) / 24, np.linspace(0, 2, 41)

    def runs(values, shift=0):
        def rate(_, flat, a):
            u, v, w = state = flat.reshape(3, -1)
            spread = np.diff(np.pad(state, [(0, 0), (1, 1)], "wrap"), 2)
            return np.ravel(spread + np.array([-a * v, u - u * w, u * v - w]))

        start = np.cos(2 * np.pi * (np.c_[1:4] * x + shift)).ravel() + 0.3
        options = {"t_eval": times, "rtol": 1e-10, "atol": 1e-12}
        solved = [solve_ivp(rate, (0, 2), start, args=(a,), **options).y.T for a in values]
        both = xr.DataArray(
            np.reshape(solved, (-1, 41, 3, 24)), dims=["run", "time", "species", "x"]
        )
        fields = {"c": both[:, :, :2].transpose(..., *order), "w": both[:, :, 2]}
        return xr.Dataset(fields, {"a": ("run", values), "time": times, "x": x})

    learn(runs([1.0, 1.5, 2.0]).chunk(run=1, x=9)).save(tmp_path / "model.zarr")
    model, truth = dask_rom.load(tmp_path / "model.zarr"), runs([1.7], 0.2)
    assert "∂c[1]/∂t = c[0] - c[0] w + " in repr(model)
    assert model.validate(truth).error.max() < 1e-5
    part = model.predict({"a": 1.7}, start=truth.isel(run=0, time=0)).c.isel(species=1, x=[3, 7])
    assert relative_error(part, truth.c[0].isel(species=1, x=[3, 7])) < 1e-5


def test_uneven_times_are_followed_and_passed():
    model = learn(fisher([2, 3, 4, 5], np.linspace(0, 1, 41) ** 1.5))
    times = [0.013, 0.5, 1.31]
    truth = fisher([3.4], np.array(times)).u[0]
    assert relative_error(model.predict({"rate": 3.4}, times=times).u, truth) < 1e-5


def test_a_stiff_first_interval_is_no_blow_up():
    x, times = np.arange(64) / 64, np.linspace(0, 2, 41)
    start = 0.5 + np.sin(2 * np.pi * x) / 4 + np.random.default_rng(0).uniform(-0.1, 0.1, 64)

    def runs(values):
        def rate(_, u, a):
            return 0.02 * np.diff(np.pad(u, 1, "wrap"), 2) * 64**2 * 15 + a * u * (1 - u)

        options = {"t_eval": times, "method": "LSODA", "rtol": 1e-10, "atol": 1e-12}
        solved = [solve_ivp(rate, (0, 2), start, args=(a,), **options).y.T for a in values]
        coords = {"a": ("run", values), "time": times, "x": x}
        return xr.Dataset({"u": (("run", "time", "x"), solved)}, coords)

    model = learn(runs([1.0, 1.5, 2.0, 2.5]))  # 4 D dt / h² is 245
    assert "local terms" in repr(model)
    assert model.validate(runs([1.7])).error.item() < 1e-4


def on_a_line(rate, start, end, **points):
    """Solve ``rate(u, *parameters)`` for each point, on 41 nodes between 0 and 1."""
    x, times = np.linspace(0, 1, 41), np.linspace(0, end, 41)
    options = {"t_eval": times, "method": "LSODA", "rtol": 1e-11, "atol": 1e-30}
    solved = [
        solve_ivp(lambda _, u, *p: rate(u, *p), (0, end), start(x), args=point, **options).y.T
        for point in zip(*points.values(), strict=True)
    ]
    coords = {name: ("run", np.array(values, float)) for name, values in points.items()}
    return xr.Dataset({"u": (("run", "time", "x"), solved)}, coords | {"time": times, "x": x})


def closed(u):
    return np.diff(np.pad(u, 1, "reflect"), 2) * 1600


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")
def test_a_sweep_that_mirrors_about_zero_does_not_identify_a_square():
    def runs(p):
        start = lambda x: 0.4 + 0.1 * np.cos(3 * np.pi * x)  # noqa: E731
        return on_a_line(lambda u, p: 0.02 * closed(u) - np.cos(p) * u**2, start, 1, p=p)

    model = learn(runs(np.linspace(-1.3, 1.3, 4)))
    assert "identified" not in repr(model)
    assert "a square three that differ in size" in repr(model)


@pytest.mark.slow
def test_parameters_that_never_change_together_are_not_trusted_to():
    def runs(a, b):
        start = lambda x: 1 + 0.4 * np.cos(3 * np.pi * x)  # noqa: E731
        return on_a_line(lambda u, a, b: 0.02 * closed(u) + a * b * u - u**3, start, 1, a=a, b=b)

    model = learn(runs([1, 1, 1, 1, 1.3, 1.6, 2], [1, 1.3, 1.6, 2, 1, 1, 1]))
    assert "an approximation, since no run shows how a and b combine" in repr(model)
    with pytest.warns(DaskRomWarning) as said:
        found = model.predict({"a": 1.6, "b": 1.6})
    assert any("how a and b act together" in str(one.message) for one in said)
    assert relative_error(found.u, runs([1.6], [1.6]).u[0]) < 4 * found.estimated_error_u


def test_a_front_invades_empty_space_and_a_wall_that_it_never_reached_is_not_known():
    def runs(values, end):
        start = lambda x: np.exp(-400 * x**2) + 1e-29  # noqa: E731
        return on_a_line(lambda u, r: 1e-4 * closed(u) + r * u * (1 - u), start, end, r=values)

    model, truth = learn(runs([4, 5, 6, 7], 3)), runs([5.5], 8)
    assert "a boundary that the runs do not show" in repr(model)
    with pytest.warns(DaskRomWarning, match="do not show what the boundary is"):
        assert relative_error(model.predict({"r": 5.5}, times=[8]).u, truth.u[0, -1:]) < 1e-3


@pytest.mark.slow
def test_a_hot_plate_keeps_its_corners_and_a_start_must_keep_its_walls():
    def runs(values):
        def solve(k):
            u = np.zeros((17, 19))
            u[0] = 1
            for _ in range(30):
                yield u.copy()
                for _ in range(3):
                    u[1:-1, 1:-1] += k * (np.diff(u[:, 1:-1], 2, 0) + np.diff(u[1:-1], 2, 1))

        solved = [list(solve(k)) for k in values]
        return xr.Dataset({"u": (("run", "time", "x", "y"), solved)}, {"k": ("run", values)})

    model, truth = learn(runs([0.05, 0.07, 0.09, 0.11])), runs([0.08])
    assert "along x, u = 1 at the first x and u = 0 at the last x" in repr(model)
    assert model.validate(truth).error.item() < 1e-6
    with pytest.warns(DaskRomWarning, match="differs at a boundary"):
        model.predict({"k": 0.08}, start=0.5 * truth.isel(run=0, time=9))


def test_a_fraction_loses_its_common_factor():
    below = (((1,), 1.0), ((0, 0, 1), 2.0))
    assert Term((0, 1), denominator=below).cancelled().name("uv", "x") == "u/(1 + 2 u²)"
    assert Term((0, 0), denominator=(((0,), 1.0),)).cancelled() == Term((0,))


def test_the_flux_is_that_of_finite_volumes():
    a, b = np.random.default_rng(0).uniform(1, 2, (2, 20))
    axes = [GridAxis("x", 20, 0.3, "walls", "central")]
    program = TermProgram.of([Term((0,), (1,), 2, DIVERGENCE)], np.ones((1, 1)), axes, 2)
    [ours] = program(np.array([a, b]), by_differences(axes), ...)
    np.testing.assert_allclose(ours[1:-1], reference_solvers.divergence(a, b, 0.3)[1:-1])


@pytest.mark.parametrize("step", [0, 0.25, 1])
def test_the_weak_form_is_exact_for_polynomials_at_any_spacing(step):
    times = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, (1, 7)), axis=1)
    curve = np.polynomial.Polynomial.fromroots(np.linspace(1, 6, 12))
    rates = (curve(times + step) - curve(times)) / step if step else curve.deriv()(times)
    of_values, of_rates = time_weights(times, step)
    assert np.vdot(of_values, curve(times)) == pytest.approx(np.vdot(of_rates, rates), rel=1e-6)
