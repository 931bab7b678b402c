"""Runs that each have a mesh of their own: errors, their estimates, and the cost of morphing."""

import os
from pathlib import Path

import numpy as np
import pyvista as pv

import dask_rom
from benchmarks import shape_families
from benchmarks.common import cluster, held_out, seconds, too_low, watching

#: Each family's field, and the most that its mean error may be.
TARGETS = {
    "plate": ("mises", 2.2e-2),
    "bracket": ("flux", 7e-3),
    "wing": ("pressure", 2.2e-2),
    "hull": ("pressure", 1.7e-2),
    "block": ("temperature", 6e-3),
}
#: Families that were written after the method, and chose nothing in it.
UNSEEN = {
    "pipes": ("flux", None),
    "nozzle": ("flux", None),
    "notch": ("flux", None),
    "tyre": ("potential", None),
}
#: Of the test runs. The method's constants were chosen with 2.
SEED = 1


def ingested(folder, name, count, seed, morph):
    if not (files := folder / f"{name}{count}_{seed}").exists():
        shape_families.write(files, *shape_families.runs(name, count, seed))
    table = files / "parameters.csv"
    return dask_rom.ingest(files / "run{run}.vtu", f"{files}.zarr", parameters=table, morph=morph)


def report(bench, what, errors, at_most=None):
    """Print a mean error, and return each run's error over its estimate."""
    ratios = (errors.error / errors.estimated_error).values
    detail = (
        f"there and back {errors.morph_error.mean():.1e}; mean run "
        f"{errors.mean_run_error.mean():.2g}; estimated {errors.estimated_error.mean():.1e}"
    )
    bench.report(what, float(errors.error.mean()), at_most=at_most, detail=detail)
    return ratios


def families(bench, targets=TARGETS):
    ratios = []
    with cluster():
        for name, (field, target) in targets.items():
            runs = ingested(bench.scratch, name, 60, 0, True)
            checks = ingested(bench.scratch, name, 12, SEED, bench.scratch / f"{name}60_0.zarr")
            for how, inputs in (("parameters", None), ("mesh alone", ["node_position"])):
                model = dask_rom.fit(runs, inputs=inputs, parameters=[] if inputs else None)
                errors = model.validate(checks).sel(field=field)
                ratios += list(report(bench, f"{name}: {field}, from the {how}", errors, target))
    too_low(bench, ratios)


def unseen(bench):
    families(bench, UNSEEN)


def public(bench):
    sets = {
        "cylinders": ("p", "xy", {}, 0.055),
        "cars": ("pressure", "xyz", {"triangles": "triangles"}, None),
    }
    with cluster():
        for name, (field, axes, cells, target) in sets.items():
            runs = dask_rom.ingest(
                Path(os.environ["DASK_ROM_TEST_DATA"], name, "runs.npz"),
                bench.scratch / f"{name}.zarr",
                variables=[field],
                dims="run,node",
                coords={x: f"points[:, :, {i}]" for i, x in enumerate(axes)} | cells,
                morph=True,
            )
            ratios = []
            for fold in range(5):
                trained, checks = held_out(runs, fold)
                errors = dask_rom.fit(trained, inputs=["node_position"]).validate(checks)
                what = f"{name}, without every fifth run from number {fold}"
                ratios += list(
                    report(bench, what, errors.sel(field=field), target if fold == 2 else None)
                )
            too_low(bench, ratios, f"{name}: ")


def bent_grid(nodes, dimension, bulge):
    """Return a square of triangles or a cube of tetrahedra, with a bulge and about these nodes."""
    side = round(nodes ** (1 / dimension) * (1 + bulge / 10))
    grid = pv.ImageData(dimensions=[side] * dimension + [1] * (3 - dimension)).triangulate()
    points = np.asarray(grid.points, float) / (side - 1)
    points[:, 1] *= 1 + bulge * np.sin(np.pi * points[:, 0]) ** 2
    grid.points = points
    grid.point_data["u"] = np.sin(3 * points.sum(axis=1))
    return grid.cast_to_unstructured_grid()


def large(bench):
    for dimension, cells in ((2, "triangles"), (3, "tetrahedra")):
        times = []
        for nodes in (100_000, 1_000_000):
            with bench.folder(4) as folder, cluster(1, "2GB") as client:
                for bulge in (0.1, 0.2):
                    bent_grid(nodes, dimension, bulge).save(folder / f"run{bulge}.vtu")
                dask_rom.ingest([folder / "run0.1.vtu"], folder / "first.zarr", morph=True)
                arguments = folder / "run0.2.vtu", folder / "second.zarr"
                with watching(client) as usage:
                    times.append(
                        seconds(lambda: dask_rom.ingest(*arguments, morph=folder / "first.zarr"))
                    )
                trip = dask_rom.open_snapshots(arguments[1]).morph_error_u.item()
        detail = f"{times[0]:.1f} and {times[1]:.0f} s; there and back {trip:.0e}; {usage}"
        what = f"morphing 1,000,000 nodes of {cells}"
        bench.report(f"{what}, over 100,000", times[1] / times[0], at_most=12, detail=detail)
        bench.report(f"{what}: a worker's GB", usage.worker / 1e9, at_most=2)


CASES = [families, unseen, public, large]
