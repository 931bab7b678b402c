"""Fields, histories, categories and cheap runs as inputs: errors, estimates, peers and memory."""

import os
import time
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

import dask_rom
from benchmarks import input_families as made
from benchmarks.common import cluster, held_out, seconds, too_low, watching

#: The method's constants were chosen with seeds from 2 on.
TRAIN, TEST = 0, 1


def judged(bench, what, train, test, at_most=None, **options):
    """Print a mean error, and return each run's error over its estimate."""
    began = time.perf_counter()
    model = dask_rom.fit(train, **options)
    took, errors = time.perf_counter() - began, model.validate(test)
    kinds = ", ".join(model.predictors.values())
    detail = (
        f"estimated {errors.estimated_error.mean():.1e}; mean run "
        f"{errors.mean_run_error.mean():.2g}; fitted in {took:.0f} s; {kinds}"
    )
    bench.report(what, float(errors.error.mean()), at_most=at_most, detail=detail)
    return list((errors.error / errors.estimated_error).values.ravel())


def with_and_without_cheap_runs(bench, what, good, cheap, test, at_most=None, **options):
    judged(bench, f"{what}: the good runs alone", good, test, **options)
    same_grid = {dim: good[dim] for dim in good.dims if dim != "run" and dim in good.coords}
    regridded = cheap.interp(same_grid, kwargs={"fill_value": "extrapolate"})
    judged(bench, f"{what}: the cheap runs alone", regridded, test, **options)
    return judged(bench, f"{what}: both", good, test, at_most, low_fidelity=cheap, **options)


def families(bench):
    def square(t):
        return np.where(t % 1 < 0.5, 1.5, 0.5)

    darcy = made.darcy(500, TRAIN), made.darcy(50, TEST)
    ratios = judged(bench, "darcy", *darcy, 1.1e-2, inputs=["permeability"])
    heater, forced = made.heater(60, TRAIN), {"inputs": ["power"], "predictor": "dynamics"}
    ratios += judged(bench, "heater", heater, made.heater(20, TEST), 1e-2, inputs=["power"])
    ratios += judged(bench, "heater, dynamics", heater, made.heater(20, TEST), 5e-4, **forced)
    squares = made.heater(20, TEST, power=square)
    ratios += judged(bench, "heater, a square wave", heater, squares, inputs=["power"])
    ratios += judged(bench, "heater, dynamics, a square wave", heater, squares, 5e-3, **forced)
    quench = made.quench(48, TRAIN), made.quench(30, TEST)
    ratios += judged(bench, "quench", *quench, 3e-3, parameters=["material", "biot", "start"])
    plume = made.plume(8, 97, TRAIN), made.plume(150, 25, TRAIN), made.plume(20, 97, TEST)
    too_low(bench, ratios + with_and_without_cheap_runs(bench, "plume", *plume, 2.9e-2))


def unseen(bench):
    ratios = []
    for count in (50, 1000):
        runs = made.burgers(count, TRAIN), made.burgers(50, TEST)
        ratios += judged(bench, f"burgers, {count} runs", *runs, inputs=["start"])
    runs = made.frame(40, TRAIN), made.frame(20, TEST)
    for predictor in ("auto", "dynamics"):
        ratios += judged(bench, f"frame, {predictor}", *runs, inputs=["shake"], predictor=predictor)
    runs = made.beam(64, TRAIN), made.beam(40, TEST)
    ratios += judged(bench, "beam", *runs, parameters=["section", "clamped", "place", "soil"])
    runs = made.front(6, 200, TRAIN), made.front(80, 25, 2), made.front(20, 200, TEST)
    too_low(bench, ratios + with_and_without_cheap_runs(bench, "front", *runs))


def stored(name):
    return np.load(Path(os.environ["DASK_ROM_TEST_DATA"], name, "runs.npz"))


def public(bench):
    file, dims = stored("darcy"), ("run", "y", "x")
    darcy = [
        xr.Dataset({name: (dims, file[f"{name}_{part}"]) for name in "au"})
        for part in ("train", "test")
    ]
    ratios = judged(bench, "public darcy", *darcy, 0.145, inputs=["a"])
    file = stored("supernovae")
    runs = xr.Dataset(
        {"energy": (("run", "time"), file["mean_energy"][..., 0])},
        {"mass": ("run", file["mass"]), "eos": ("run", file["eos"]), "time": file["time"]},
    )
    for fold in range(5):
        what, target = f"supernovae, without every fifth run from {fold}", 0.039 * (fold == 2)
        ratios += judged(
            bench, what, *held_out(runs, fold), target or None, parameters=["mass", "eos"]
        )
    too_low(bench, ratios)


def spectra(points, values):
    coords = {f"p{i}": ("run", column) for i, column in enumerate(points.T.astype(float))}
    return xr.Dataset({"u": (("run", "z", "k"), values.astype(float))}, coords)


def by_mfk(good, cheap, test, mean, modes):
    """Predict each coefficient with SMT's multi-fidelity kriging, which also fits a noise."""
    from smt.applications.mfk import MFK

    tables = [runs.coords.to_dataset().to_dataframe().values for runs in (cheap, good, test)]
    predicted = []
    for mode in modes:
        process = MFK(
            theta0=[0.1] * tables[0].shape[1], eval_noise=True, n_start=1, print_global=False
        )
        process.set_training_values(tables[0], (rows_of(cheap) - mean) @ mode, name=0)
        process.set_training_values(tables[1], (rows_of(good) - mean) @ mode)
        process.train()
        predicted.append(process.predict_values(tables[2])[:, 0])
    return mean + np.transpose(predicted) @ modes


def rows_of(runs):
    return runs.u.values.reshape(runs.sizes["run"], -1)


def against_smt(bench, rank=16):
    """Hold out a third of the finer runs, with and without the cheap runs at their points."""
    file = stored("power_spectra")
    cheap = np.log(spectra(file["params"], file["values"]))
    fine = np.log(spectra(file["hf_params"], file["hf_values"]))
    is_test = np.arange(21) % 3 == 1
    good, test = fine.isel(run=~is_test), fine.isel(run=is_test)
    is_twin = np.isclose(file["params"][:, None], file["hf_params"][is_test]).all(2).any(1)

    def error(predicted):
        return float(np.abs(np.exp(predicted - rows_of(test)) - 1).mean())

    for what, rough in (("new points", cheap.isel(run=~is_twin)), ("cheap runs' points", cheap)):
        mean = (rows := np.vstack([rows_of(rough), rows_of(good)])).mean(axis=0)
        modes = np.linalg.svd(rows - mean, full_matrices=False)[2][:rank]
        began = time.perf_counter()
        model = dask_rom.fit(good, low_fidelity=rough, tol=1e-5)
        ours = rows_of(model.predict({name: test[name].values for name in model.parameters}))
        middle = time.perf_counter()
        theirs = error(by_mfk(good, rough, test, mean, modes))
        times = f"{middle - began:.0f} s against {time.perf_counter() - middle:.0f} s"
        bench.report(
            f"power_spectra at {what}, on {rank} modes",
            error(mean + (ours - mean) @ modes.T @ modes),
            at_most=theirs,
            detail=f"{error(ours):.2g} on all; {times}",
        )


def against_a_neural_operator(bench, epochs=100):
    """Train NeuralOperator's FNO on the logarithm of the permeability, on all cores."""
    import torch
    from neuralop.models import FNO

    train, test = made.darcy(500, TRAIN), made.darcy(50, TEST)
    judged(bench, "darcy", train, test, inputs=["permeability"])
    (given, asked), (wanted, truth) = (
        [torch.tensor(f(runs).values[:, None], dtype=torch.float32) for runs in (train, test)]
        for f in (lambda runs: np.log(runs.permeability), lambda runs: runs.pressure)
    )
    torch.manual_seed(0)
    network = FNO(n_modes=(16, 16), in_channels=1, out_channels=1, hidden_channels=32)
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=1e-4)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=25 * epochs)

    def error(inputs, outputs):
        misses = wanted.std() * network(inputs / given.std()) - outputs
        return (misses.flatten(1).norm(dim=1) / outputs.flatten(1).norm(dim=1)).mean()

    def learn():
        for batch in (one for _ in range(epochs) for one in torch.randperm(500).split(20)):
            optimiser.zero_grad()
            error(given[batch], wanted[batch]).backward()
            optimiser.step()
            schedule.step()

    detail = f"{epochs} epochs in {seconds(learn):.0f} s"
    bench.report("darcy, by FNO", error(asked, truth).item(), detail=detail)


def large(bench, count=5000, n=256):
    """Fit runs whose input is a sum of 64 waves, and whose output is a function of its means."""
    waves = np.cos(np.pi * np.outer(np.arange(8), np.linspace(0, 1, n)))
    sizes = np.random.default_rng(0).standard_normal((count + 20, 8, 8))
    sizes = da.from_array(sizes / (1 + np.add.outer(*[np.arange(8) ** 2] * 2)), (25, 8, 8))
    rock = sizes.map_blocks(
        lambda one: np.exp(waves.T @ one @ waves / 2), chunks=(sizes.chunks[0], n, n), dtype=float
    )
    flow = 1 / da.coarsen(np.mean, 1 / rock, {1: 4, 2: 4}).cumsum(axis=2)
    runs = xr.Dataset({"rock": (("run", "i", "j"), rock), "flow": (("run", "y", "x"), flow)})
    with bench.folder(4) as folder, cluster() as client:
        runs.to_zarr(folder / "runs.zarr", zarr_format=2)
        runs = xr.open_zarr(folder / "runs.zarr")
        client.restart()
        with watching(client) as usage:
            train, test = runs.isel(run=slice(count)), runs.isel(run=slice(count, None))
            judged(bench, f"{count:,} inputs of {n}²", train, test, inputs=["rock"], tol=1e-3)
    bench.report("a worker's GB", usage.worker / 1e9, at_most=1, detail=str(usage))


CASES = [families, unseen, public, against_smt, against_a_neural_operator, large]
