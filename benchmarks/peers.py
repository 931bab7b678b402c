"""Other libraries' time over ours, for the same data, accuracy and cores."""

import time

import dask.array as da
import numpy as np

import dask_rom
from benchmarks.common import PAPER_STUDIES, cluster, public_data, race, seconds
from benchmarks.speed import solve_only
from dask_rom.pde import equations

TOL = 1e-4


def error(approximation, field):
    return np.linalg.norm(approximation.reshape(field.shape) - field) / np.linalg.norm(field)


def fastest(settings):
    """Time each setting once, and return the name and function of the best."""
    return min(settings.items(), key=lambda setting: seconds(setting[1]))


def in_memory(bench):
    import pyttb
    import tensorly.decomposition
    from pymor.algorithms.hapod import inc_vectorarray_hapod
    from pymor.core.logger import set_log_levels
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    set_log_levels({"pymor": "ERROR"})
    for name in PAPER_STUDIES:
        field = bench.snapshots(name).u[-1].values
        tucker, matrix = dask_rom.sthosvd(field, tol=TOL), field.reshape(len(field), -1)
        vectors = NumpyVectorSpace(matrix.shape[1]).from_numpy(matrix.T)
        mean_error = TOL * np.linalg.norm(field) / np.sqrt(len(field))
        # Column-major, as pyttb wants it, without a copy: the modes are then in reverse.
        tensor, modes = pyttb.tensor(field.T, copy=False), list(range(field.ndim))
        hapod = {
            f"pyMOR, {steps} steps": lambda steps=steps: inc_vectorarray_hapod(
                steps, vectors, mean_error, 0.9
            )
            for steps in (len(field) // size for size in (12, 25, 50, 100))
        }
        tuckers = {
            "pyttb, space first": lambda: pyttb.hosvd(tensor, TOL, verbosity=0, dimorder=modes),
            "pyttb, time first": lambda: pyttb.hosvd(
                tensor, TOL, verbosity=0, dimorder=modes[::-1]
            ),
            "TensorLy, randomized, given our ranks": lambda: tensorly.decomposition.tucker(
                field, tucker.ranks, n_iter_max=1, svd="randomized_svd", random_state=0
            ),
        }
        for settings, target in ((hapod, 2), (tuckers, 5)):
            peer, function = fastest(settings)
            ours, theirs = race(lambda: dask_rom.sthosvd(field, tol=TOL), function)
            result = function()
            if settings is hapod:
                basis = result[0].to_numpy()
                approximation = matrix @ basis @ basis.T
            else:
                approximation = result.full().data.T if "pyttb" in peer else result.to_tensor()
            errors = error(tucker.to_array(), field), error(approximation, field)
            detail = "{}: {:.2f} s against {:.3f} s; errors ours {:.1e}, theirs {:.1e}".format(
                peer, theirs, ours, *errors
            )
            bench.report(
                f"peer / `sthosvd` in RAM, {name}", theirs / ours, at_least=target, detail=detail
            )


def svd_per_unfolding(array, ranks):
    """ST-HOSVD from dask's own SVD, at its best: space first, blockwise unfolding, ranks given."""
    for mode in [*range(1, array.ndim), 0]:
        moved = np.moveaxis(array, mode, -1)
        tall = da.reshape_blockwise(moved, (moved.size // moved.shape[-1], moved.shape[-1]))
        if mode == 0:
            return da.linalg.svd(tall.rechunk(-1))[2].compute()
        basis = da.linalg.svd(tall, coerce_signs=False)[2][: ranks[mode]].compute()
        array = np.moveaxis(da.tensordot(array, basis, (mode, 1)), -1, mode)


def from_zarr(bench):
    with cluster(memory="4GB"):  # dask's SVD needs more than 1 GB
        for name in PAPER_STUDIES:
            array = bench.snapshots(name).u.data[-1]
            ranks = dask_rom.sthosvd(array, tol=TOL).ranks
            ours, theirs = race(
                lambda: dask_rom.sthosvd(array, tol=TOL),
                lambda: svd_per_unfolding(array, ranks),
                rounds=3,
            )
            detail = f"{theirs:.1f} s against {ours:.2f} s"
            bench.report(
                f"dask's SVD per unfolding / `sthosvd` from Zarr, {name}",
                theirs / ours,
                at_least=10,
                detail=detail,
            )


def solvers(bench):
    import pde

    for name in PAPER_STUDIES:
        study = dask_rom.Study.load(name)
        [point], grid = study.test_points, study.grid
        values, diffusion = study.parameters | point, equations.diffusion(study, point)
        rates = {
            species: f"{of_u} * laplace(u) + {of_v} * laplace(v) + {reaction}"
            for (species, reaction), (of_u, of_v) in zip(
                study.system.reactions.items(), diffusion, strict=True
            )
        }
        constants = {key: value for key, value in values.items() if not key.startswith("d_")}
        cells = pde.CartesianGrid([(0, length) for length in grid.lengths], grid.points)
        fields = [pde.ScalarField(cells, start) for start in equations.initial_state(study, point)]
        state = pde.FieldCollection(fields, labels=["u", "v"])
        # Explicit Euler just inside its stability limit costs one evaluation a step.
        stiffest = np.abs(np.linalg.eigvals(diffusion)).max() * (4 / cells.discretization**2).sum()
        reaction_rate = 400 if name == "schnakenberg" else 40
        step = min(study.time.step, 1.9 / (stiffest + reaction_rate))
        equation = pde.PDE(rates, bc={"derivative": 0}, consts=constants)
        stepper = pde.solvers.EulerSolver(equation, backend="numba").make_stepper(state, dt=step)
        stepper(state.copy(), 0, 2 * step)  # compiles
        span = min(study.time.end, 50_000 * step)
        began = time.perf_counter()
        stepper(state, 0, span)
        theirs = (time.perf_counter() - began) * study.time.end / span
        [ours] = race(lambda: solve_only(study, point), rounds=3)
        how = f", extrapolated from t = {span:.2g}" if span < study.time.end else ""
        if not np.isfinite(state.data).all():
            raise SystemExit(f"py-pde diverged on {name} with step {step:.1e}.")
        detail = f"{theirs:.1f} s (step {step:.1e}{how}) against {ours:.2f} s"
        bench.report(f"py-pde / our solver, {name}", theirs / ours, at_least=3, detail=detail)


def ezyrb(bench):
    from ezyrb import POD, RBF, Database, ReducedOrderModel

    sets = [
        ("unsteady_heat", ("run", "time", "node"), slice(None), TOL),
        ("navier_stokes", ("run", "node"), slice(1639), 1e-10),
    ]
    for name, dims, columns, tol in sets:
        if (data := public_data(name, dims, columns)) is None:
            continue
        held_out = np.arange(data.sizes["run"]) % 5 == 2
        points = np.transpose([column.values for column in data.coords.values()])
        values = data.u.values.reshape(len(points), -1)
        model = ReducedOrderModel(Database(points[~held_out], values[~held_out]), POD(), RBF())
        their_time, models = seconds(model.fit), []
        misses = np.linalg.norm(model.predict(points[held_out]) - values[held_out], axis=1)
        theirs = np.mean(misses / np.linalg.norm(values[held_out], axis=1))
        our_time = seconds(lambda: models.append(dask_rom.fit(data.isel(run=~held_out), tol=tol)))
        ours = models[0].validate(data.isel(run=held_out)).error.mean().item()
        detail = (
            f"{theirs:.1e} against {ours:.1e}; fits in {their_time:.2f} s, we in {our_time:.2f} s"
        )
        bench.report(
            f"EZyRB's held-out error / ours, {name}", theirs / ours, at_least=1, detail=detail
        )


CASES = [in_memory, from_zarr, solvers, ezyrb]
