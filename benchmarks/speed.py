"""Our time over the least that the machine could need for the same work."""

import shutil
import subprocess
import sys

import dask
import numpy as np
import scipy.fft
import xarray as xr
from threadpoolctl import threadpool_limits

import dask_rom
from benchmarks.common import PAPER_STUDIES, cluster, race, read_and_sum, seconds
from dask_rom.pde import equations
from dask_rom.pde.stepper import Stepper


def solve_only(study, point):
    """Solve to the end, keeping nothing."""
    steps = round(study.time.end / study.time.step)
    for _ in Stepper(study.replace(time={"save_every": steps}), point).blocks(1):
        pass


def fit(bench):
    with cluster():
        for name, target in zip(PAPER_STUDIES, (1.3, 1.6), strict=True):
            ours = bench.snapshots(name)
            plain = xr.open_zarr(bench.scratch / f"{name}.zarr")
            times = race(
                lambda: dask_rom.fit(ours), lambda: read_and_sum(ours), lambda: read_and_sum(plain)
            )
            detail = "{:.2f} s; summing {:.2f} s with our reader, {:.2f} s with Zarr's".format(
                *times
            )
            bench.report(
                f"`fit` / read and sum, {name}",
                times[0] / min(times[1:]),
                at_most=target,
                detail=detail,
            )


def solver_step(bench):
    for name, points in (
        ("schnakenberg", 101),
        ("brusselator", 31),
        ("schnakenberg", 513),
        ("brusselator", 129),
    ):
        study = dask_rom.Study.load(name)
        shape = (points,) * len(study.grid.points)
        study, steps = study.replace(grid={"points": shape}), max(3, int(2e6 / np.prod(shape)))
        solver, state = (
            Stepper(study, study.points[0]),
            equations.initial_state(study, study.points[0]),
        )
        matrix = np.ascontiguousarray(
            scipy.fft.dct(np.eye(points), 1, axis=0) / np.sqrt(2 * points - 2)
        )
        transposed, arrays = matrix.T.copy(), [state.copy(), state.copy()]

        def ours():
            current = state
            for step in range(steps):
                current = solver._advance(current, step + 1)

        def by_matrix():
            for _ in range(2 * steps):
                for axis in range(1, len(shape)):
                    stacks = (2 * points ** (axis - 1), points, -1)
                    np.matmul(matrix, arrays[0].reshape(stacks), out=arrays[1].reshape(stacks))
                    arrays.reverse()
                np.matmul(
                    arrays[0].reshape(-1, points), transposed, out=arrays[1].reshape(-1, points)
                )
                arrays.reverse()

        def by_dct():
            axes = range(1, len(shape) + 1)
            for _ in range(steps):
                waves = scipy.fft.dctn(arrays[0], 1, axes=axes, overwrite_x=True)
                arrays[0] = scipy.fft.idctn(waves, 1, axes=axes, overwrite_x=True)

        with threadpool_limits(1):
            times = 1000 * race(ours, by_matrix, by_dct, rounds=9) / steps
        detail = "{:.3g} ms; matrices {:.3g} ms, DCT {:.3g} ms".format(*times)
        bench.report(
            f"solver step / transforms, {points}^{len(shape)}",
            times[0] / min(times[1:]),
            at_most=1.35,
            detail=detail,
        )


def timed_simulation(study, folder):
    duration = seconds(lambda: dask_rom.simulate(study, folder / "runs.zarr"))
    shutil.rmtree(folder / "runs.zarr")
    return duration


def timed_writing(size, folder):
    """Time plain writes of this many bytes into new files."""
    block = np.random.default_rng(0).bytes(2**25)
    paths = [folder / f"plain{i}" for i in range(round(size / len(block)))]
    duration = seconds(lambda: [path.write_bytes(block) for path in paths])
    for path in paths:
        path.unlink()
    return duration


def simulate(bench):
    with cluster(), bench.folder(4) as folder:
        for name in PAPER_STUDIES:
            study = dask_rom.Study.load(name)
            solves = [dask.delayed(solve_only)(study, point) for point in study.points]
            bench.snapshots(name)
            size = sum(path.stat().st_size for path in (bench.scratch / f"{name}.zarr").rglob("*"))
            rounds = [
                (
                    timed_simulation(study, folder),
                    seconds(lambda: dask.compute(solves)),
                    timed_writing(size, folder),
                )
                for _ in range(3)
            ]
            times = np.median(rounds, axis=0)
            detail = "{:.1f} s against {:.1f} s; one core writes the bytes in {:.1f} s".format(
                *times
            )
            bench.report(
                f"`simulate` / solving only, {name}",
                times[0] / times[1],
                at_most=1.4,
                detail=detail,
            )


def predict(bench):
    for name, target in zip(PAPER_STUDIES, (1000, 200), strict=True):
        study = dask_rom.Study.load(name)
        with cluster():
            model, [point] = dask_rom.fit(bench.snapshots(name)), study.test_points
        shape = model.predict(point).u.shape
        times = race(lambda: model.predict(point).u.values, lambda: np.full(shape, 1.0), rounds=9)
        detail = "{:.0f} ms against {:.0f} ms".format(*1000 * times)
        bench.report(
            f"whole prediction / filling an array, {name}",
            times[0] / times[1],
            at_most=1.6,
            detail=detail,
        )
        [solver] = race(lambda: solve_only(study, point), rounds=3)
        one, both = race(
            lambda: model.predict(point).u.isel(time=-1).values,
            lambda: model.predict(point).isel(time=-1).load(),
            rounds=200,
        )
        detail = f"{1000 * one:.2f} ms against {solver:.2f} s; both fields {1000 * both:.2f} ms"
        bench.report(
            f"solver / last snapshot of u, {name}", solver / one, at_least=target, detail=detail
        )


def scaling(bench):
    for name in PAPER_STUDIES:
        study, times = dask_rom.Study.load(name), {1: [], 2: []}
        for workers in (1, 2):
            with cluster(workers), bench.folder(4) as folder:
                snapshots = bench.snapshots(name)
                [fitting] = race(lambda: dask_rom.fit(snapshots))
                times[workers] = (
                    np.median([timed_simulation(study, folder) for _ in range(3)]),
                    fitting,
                )
        for step, one, two in zip(("simulate", "fit"), times[1], times[2], strict=True):
            detail = f"{one:.2f} s and {two:.2f} s"
            bench.report(
                f"`{step}`, one worker / two, {name}", one / two, at_least=1.7, detail=detail
            )


def start_up(bench):
    with cluster():
        dask_rom.fit(bench.snapshots("schnakenberg")).save(
            bench.scratch / "model.zarr", overwrite=True
        )

    def python(*words):
        return lambda: subprocess.run(
            [sys.executable, *map(str, words)], check=True, capture_output=True
        )

    command = [
        "-m",
        "dask_rom",
        "predict",
        bench.scratch / "model.zarr",
        "d_uv=0.75",
        "--time",
        "last",
        "--overwrite",
        "--out",
    ]
    formats = (".npz", ".nc", ".zarr")
    floor, helping, *predicting = race(
        python("-c", "import xarray, zarr"),
        python("-m", "dask_rom", "--help"),
        *(python(*command, bench.scratch / f"last{suffix}") for suffix in formats),
        rounds=7,
    )
    bench.report(
        "`--help` / importing xarray and zarr",
        helping / floor,
        at_most=0.5,
        detail=f"{helping:.2f} s against {floor:.2f} s",
    )
    for suffix, duration in zip(formats, predicting, strict=True):
        bench.report(
            f"`predict` of a snapshot to {suffix} / the same",
            duration / floor,
            at_most=1.5,
            detail=f"{duration:.2f} s",
        )


CASES = [fit, solver_step, simulate, predict, scaling, start_up]
