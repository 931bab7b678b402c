import warnings

import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import PchipInterpolator, RBFInterpolator, RegularGridInterpolator

from dask_rom import DaskRomError, DaskRomWarning, Interpolation, fit, load
from tests.support import relative_error

pytestmark = pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")
X = np.linspace(0, 1, 15)


def family(points):
    points = np.reshape(points, (len(points), -1))
    return 2 + np.sin(3 * X + points[:, :1]) * np.exp(-X * points[:, -1:])


def runs(points, values=None):
    points = np.reshape(points, (len(points), -1))
    coords = {name: ("run", column) for name, column in zip("abcdefgh", points.T, strict=False)}
    return xr.Dataset({"u": (("run", "x"), family(points) if values is None else values)}, coords)


def predict(model, points):
    return model.predict(
        dict(zip(model.parameters, np.reshape(points, (len(points), -1)).T, strict=True))
    ).u.values


@pytest.mark.parametrize(
    ("kind", "scipy_name", "degree"),
    [
        ("distance", "linear", 0),
        ("thin_plate", "thin_plate_spline", 1),
        ("cubic", "cubic", 1),
        ("quintic", "quintic", 2),
        ("gaussian", "gaussian", -1),
        ("inverse_multiquadric", "inverse_multiquadric", 1),
    ],
)
def test_kernels_and_their_leave_one_out_errors_match_scipy(kind, scipy_name, degree):
    points, others = np.split(2 * np.random.default_rng(0).random((24, 2)), [18])
    fixed = Interpolation(
        kind, degree=degree, length_scales={"a": 0.5, "b": 0.5}, ridge=0, normalize=False
    )
    model, values = fit(runs(points), tol=1e-12, interpolation=fixed), family(points)

    def oracle(keep, at):
        return RBFInterpolator(
            points[keep], values[keep], kernel=scipy_name, epsilon=2, degree=degree
        )(at)

    assert relative_error(predict(model, others), oracle(slice(None), others)) < 1e-9
    left_out = [
        relative_error(oracle(np.arange(18) != i, points[[i]]), values[[i]]) for i in range(18)
    ]
    np.testing.assert_allclose(model.validate().error[:, 0], left_out, rtol=1e-6)


def test_pchip_of_a_scalar_matches_scipy():
    rng = np.random.default_rng(1)
    for _ in range(10):
        nodes, values = np.sort(rng.random(7)), rng.standard_normal((7, 1))
        between = np.linspace(nodes[0], nodes[-1], 40)
        model = fit(runs(nodes, values), tol=1e-12, interpolation=Interpolation("pchip", log=()))
        np.testing.assert_allclose(
            predict(model, between), PchipInterpolator(nodes, values)(between), atol=1e-10
        )


def test_linear_on_a_shuffled_grid_matches_scipy():
    rng, axes = np.random.default_rng(0), ([0, 0.3, 1.0], [1, 1.5, 1.7, 2.0])
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    others = rng.random((9, 2)) + np.array([0, 1])
    model = fit(runs(rng.permutation(points)), tol=1e-12, interpolation="linear")
    expected = RegularGridInterpolator(axes, family(points).reshape(3, 4, -1))(others)
    assert relative_error(predict(model, others), expected) < 1e-10


@pytest.mark.parametrize("seed", range(4))
def test_neither_units_nor_run_order_change_the_result(seed):
    rng = np.random.default_rng(seed)
    points, others = np.split(1 + rng.random((45, 2)), [40])
    units, shuffled = np.array([1e-7, 3e5]), rng.permutation(points)
    plain, changed = fit(runs(points)), fit(runs(shuffled * units, family(shuffled)))
    assert str(plain.interpolation["u"]) == str(changed.interpolation["u"])
    assert relative_error(predict(changed, others * units), predict(plain, others)) < 1e-6


def grid(*counts):
    axes = [np.linspace(0, 1, count) for count in counts]
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(counts))


def test_on_a_grid_a_run_is_left_out_with_each_of_its_levels():
    points = np.vstack([grid(4, 5)[1:], [[0.41, 0.57]]])
    fixed = Interpolation("thin_plate", ridge=0, normalize=False)
    values = family(points)
    expected = [
        max(
            relative_error(RBFInterpolator(points[kept], values[kept])(point[None])[0], truth)
            for kept in (points != point).T
        )
        for point, truth in zip(points, values, strict=True)
    ]
    errors = fit(runs(points), tol=1e-12, interpolation=fixed).validate().error[:, 0]
    np.testing.assert_allclose(errors, expected, rtol=1e-6)


@pytest.mark.parametrize("counts", [(3, 3), (4, 4), (7, 3), (4, 3, 3)])
@pytest.mark.parametrize("influence", [0, 1])
def test_an_easy_axis_of_a_grid_does_not_hide_the_gaps_on_a_hard_one(counts, influence):
    def bump(points):
        shape = np.exp(-(((X - 0.2 - 0.6 * points[:, :1]) / 0.15) ** 2))
        return runs(points, shape * (1 + influence * points[:, 1:2]))

    model = fit(bump(grid(*counts)))
    errors = model.validate(bump(np.random.default_rng(0).random((20, len(counts)))))
    assert errors.error.mean() < errors.nearest_run_error.mean()
    assert model.validate().error.median() > errors.error.median()
    assert errors.estimated_error.median() > errors.error.median() / 3


@pytest.mark.parametrize(
    ("points", "factor"),
    [
        (np.add.outer([0, 0.3, 0.6, 1], [0, 1e-4]).reshape(-1, 1), 10),  # a documented limit
        (grid(7, 4) + 1e-3 * np.random.default_rng(1).uniform(-1, 1, (28, 2)), 3),
        (np.vstack([grid(9, 2), [[0.5, 0.5]]]), 3),
    ],
    ids=["twins", "jittered grid", "two levels and a centre"],
)
def test_close_neighbours_do_not_hide_the_gaps(points, factor):
    def bump(points):
        shape = np.exp(-(((X - 0.2 - 0.6 * points[:, -1:]) / 0.25) ** 2))
        return runs(points, shape * (1 + points[:, :1] * X))

    model = fit(bump(points))
    errors = model.validate(bump(np.random.default_rng(0).random((20, points.shape[1]))))
    assert errors.error.mean() < errors.nearest_run_error.mean()
    assert model.validate().error.median() > errors.error.median()
    assert errors.estimated_error.median() > errors.error.median() / factor


def test_the_range_between_two_values_is_called_untested_and_suggested_first():
    points = grid(6, 2)
    model = fit(runs(points, family(points[:, 0] + np.sin(np.pi * points[:, 1]))))
    assert "No run lies between the two values of b" in repr(model)
    with pytest.warns(DaskRomWarning, match="two values of b"):
        model.predict({"a": 0.3, "b": 0.5})
    with warnings.catch_warnings(action="error"):
        model.predict({"a": 0.3, "b": 1})
    assert 0.3 < model.suggest()[0]["b"] < 0.7
    assert "untested" not in repr(fit(runs([1e-6, 1e-3, 1])))


def test_a_parameter_with_two_values_gets_no_short_scale():
    def decay(points):
        return runs(points, np.exp(-(1 + 3 * points[:, :1]) * X) * np.cos(2 * points[:, 1:] * X))

    model = fit(decay(grid(6, 2)), tol=1e-7)
    scales, errors = model.interpolation["u"].length_scales, model.validate(decay(grid(3, 3)))
    assert scales["b"] >= scales["a"]
    assert errors.error.max() < min(0.2, errors.estimated_error.max())


@pytest.mark.parametrize("counts", [(9, 2), (7, 2, 2)])
@pytest.mark.parametrize("jitter", [0, 1e-3])
def test_a_model_is_linear_in_parameters_with_two_values(counts, jitter, tmp_path):
    def exact(points):
        return np.log(1 + (0.2 + 4 * points[:, :1]) * X) * (1 + points[:, 1:] / 50).prod(1)[:, None]

    rng, points = np.random.default_rng(0), grid(*counts)
    others = rng.uniform(0.1, 0.9, (9, len(counts)))
    points[:, 1:] += 1 + jitter * rng.random(points[:, 1:].shape)
    others[:, 1:] += 1
    fit(runs(points, exact(points)), tol=1e-7).save(tmp_path / "model")
    model = load(tmp_path / "model")
    assert relative_error(predict(model, points), exact(points)) < 1e-7
    assert relative_error(predict(model, others), exact(others)) < 1e-2
    errors = model.validate(runs(others, exact(others)))
    assert ((errors.error < 3 * errors.estimated_error) & (errors.estimated_error < 0.1)).all()
    gradient = model.gradient(dict(zip(model.parameters, others.T, strict=True))).u
    for name, step in zip(model.parameters, 1e-3 * np.eye(len(counts)), strict=True):
        slope = (exact(others + step) - exact(others - step)) / 2e-3
        assert relative_error(gradient.sel(parameter=name), slope) < 0.1


def test_neither_a_ridge_nor_anothers_logarithm_bends_that_line():
    points = np.array([(a, b) for a in np.geomspace(0.01, 2, 8) for b in (1, 100)])
    values = family(np.log(points[:, 0]) / 3) * points[:, 1:]
    model = fit(runs(points, values), tol=1e-9, interpolation=Interpolation(ridge=1e-4))
    assert model.interpolation["u"].log == ("a",)
    assert relative_error(predict(model, [[0.01, 10]])[0], 10 * values[0]) < 1e-7


def test_a_lone_run_at_a_second_value_leaves_the_errors_known():
    points = np.array([*((a, 1) for a in np.linspace(0, 2, 7)), (1, 2)])
    model = fit(runs(points))
    assert model.validate().error.argmax("run") == 7
    errors = model.validate(runs(np.array([[0.5, 1], [1.2, 1]])))
    assert (errors.error < np.minimum(3 * errors.estimated_error, errors.nearest_run_error)).all()


def test_a_kernel_that_is_asked_for_is_kept_between_two_values():
    points, others = grid(5, 2), np.random.default_rng(0).random((9, 2))
    model = fit(
        runs(points), tol=1e-12, interpolation=Interpolation("cubic", 1, None, 0, (), False)
    )
    expected = RBFInterpolator(points, family(points), kernel="cubic")(others)
    assert relative_error(predict(model, others), expected) < 1e-9


def test_a_parameter_that_spans_decades_is_taken_in_its_logarithm():
    a = np.geomspace(1e-4, 1, 9)
    model = fit(runs(a, family(np.log(a) / 5)), tol=1e-9)
    assert model.interpolation["u"].log == ("a",)
    assert relative_error(predict(model, [5e-4]), family([np.log(5e-4) / 5])) < 1e-4
    with pytest.raises(DaskRomError, match="must be positive"):
        model.predict({"a": -1})


def test_a_parameter_that_matters_little_gets_a_long_scale():
    points = 1 + np.random.default_rng(0).random((40, 2))
    scales = (
        fit(runs(points, family(3 * points[:, 0] + 0.01 * points[:, 1])))
        .interpolation["u"]
        .length_scales
    )
    assert scales["b"] > 5 * scales["a"]


def test_noisy_runs_get_a_ridge_and_are_still_reproduced():
    a = np.linspace(1, 2, 60)
    noisy = family(a) + 0.02 * np.random.default_rng(0).standard_normal((60, 15))
    model = fit(runs(a, noisy))
    assert model.interpolation["u"].ridge > 1e-9
    assert relative_error(predict(model, a[1:] - 0.008), family(a[1:] - 0.008)) < 0.004
    assert relative_error(predict(model, a), noisy) <= 1e-4


def test_a_jump_gets_pieces_that_do_not_ring():
    a = np.linspace(1, 2, 15)
    model = fit(runs(a, family(1.0 * (a > 1.52))))
    assert relative_error(predict(model, [1.32]), family([0.0])) < 2e-4


@pytest.mark.parametrize(
    ("points", "at", "limit"),
    [
        ([1, 1.1], [1.05], 1e-3),
        ([1, 1.1, 1.2], [1.05], 1e-3),
        ([[1, 1], [1.1, 1.2]], [[1.05, 1.1]], 2e-3),
        ([[1, 1], [1.1, 1], [1, 1.1]], [[1.03, 1.03]], 3e-3),
        ([1, 1.2, 1.4, 1.4 + 1e-12, 1.6, 1.8, 2], [1.5], 1e-4),
        ([[a, 7] for a in np.linspace(1, 2, 8)], [[1.3, 7]], 1e-4),
        ([[a, 2 * a] for a in np.linspace(1, 2, 12)], [[1.3, 2.6]], 1e-4),
    ],
    ids=[
        "two",
        "three",
        "two in a plane",
        "three in a plane",
        "coincident",
        "constant",
        "collinear",
    ],
)
def test_awkward_samples_work(points, at, limit):
    model = fit(runs(points), tol=1e-10)
    assert relative_error(predict(model, at), family(at)) < limit
    assert np.isfinite(model.validate().error).all()
    assert (
        0
        < model.predict(dict(zip(model.parameters, np.ravel(at), strict=True))).estimated_error_u
        < 0.1
    )


def test_a_point_off_collinear_samples_warns():
    model = fit(runs([[a, 2 * a] for a in np.linspace(1, 2, 12)]))
    with pytest.warns(DaskRomWarning, match="on a line or plane"):
        model.predict({"a": 1.2, "b": 3.5})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "linear"}, "one parameter, or a full grid"),
        ({"kind": "pchip", "ridge": 0}, "no degree"),
        ({"kind": "quintic", "degree": 1}, "from 2 to 2"),
        ({"ridge": -1}, "ridge"),
        ({"length_scales": {"a": 0}}, "positive"),
        ({"log": "z"}, "Unknown parameter 'z'"),
        ({"log": "a"}, "must be positive"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(DaskRomError, match=message):
        fit(runs([[0, 1], [1, 2], [2, 0]]), interpolation=Interpolation(**options))


def test_thermal_block_gives_ezyrbs_published_errors(data):
    points, values = (
        np.load(data / "thermal_block" / name) for name in ("params.npy", "snapshots.npy")
    )
    published = [
        0.3830555986,
        0.5972596750,
        0.8082744257,
        0.4105803285,
        0.5505863544,
        0.0756748585,
        0.6694924770,
        0.0647861922,
    ]
    model = fit(
        runs(points, values),
        tol=1e-10,
        interpolation=Interpolation("thin_plate", ridge=0, normalize=False),
    )
    np.testing.assert_allclose(model.validate().error[:, 0], published, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("name", "tol", "target"), [("unsteady_heat", 1e-4, 9e-3), ("navier_stokes", 1e-10, 1e-7)]
)
def test_held_out_error_on_public_data(data, client, name, tol, target):
    points, values = (np.load(data / name / file) for file in ("params.npy", "snapshots.npy"))
    dims = ("run", "time", "node") if values.ndim == 3 else ("run", "node")
    snapshots = runs(points).drop_vars("u").assign(u=(dims, values[..., :1639]))
    held_out = np.arange(len(points)) % 5 == 2
    errors = fit(snapshots.isel(run=~held_out), tol=tol).validate(snapshots.isel(run=held_out))
    assert errors.error.mean() <= target
    ratios = (errors.estimated_error / errors.error).values[errors.error > tol]
    assert np.mean((ratios > 1 / 3) & (ratios < 3)) >= 0.8


@pytest.mark.parametrize("jitter", [1e-6, 1e-5])
def test_two_values_of_which_one_jitters_still_give_leave_one_out_errors(jitter):
    a, b = np.mgrid[0:1:8j, 0:1:2j].reshape(2, -1)
    b[[1, 3]] += jitter * np.array([1, 2])
    runs = xr.Dataset(coords={"a": ("run", a), "b": ("run", b), "x": np.linspace(0, 1, 5)})
    model = fit(runs.assign(u=2 + np.sin(runs.a + runs.x) + runs.b))
    assert model.validate().error.max() < 0.01
