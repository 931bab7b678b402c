"""The paper's tables, with its method and with ours, on two workers of 1 GB."""

import time
import warnings
from contextlib import contextmanager
from unittest import mock

import numpy as np

import dask_rom
from benchmarks.common import PAPER_STUDIES, cluster, race, seconds, watching
from benchmarks.speed import solve_only
from dask_rom.compression import paper
from dask_rom.predictors.interpolation.predictor import InterpolatingPredictor
from dask_rom.tensor import truncate


@contextmanager
def laps_of(owner, name):
    """Yield a list that collects the duration of each call of a function."""
    function, laps = getattr(owner, name), []

    def timed(*args):
        began = time.perf_counter()
        result = function(*args)
        laps.append(time.perf_counter() - began)
        return result

    with mock.patch.object(owner, name, timed):
        yield laps


def tables(bench):
    for name in PAPER_STUDIES:
        study = dask_rom.Study.load(name)
        [point] = study.test_points
        with cluster() as client, watching(client) as usage, bench.folder(4) as folder:
            solving = seconds(lambda: dask_rom.simulate(study, folder / "runs.zarr"))
            bench.report(f"{name}: five runs into Zarr, s", solving)
            snapshots, test = (
                dask_rom.open_snapshots(folder / "runs.zarr"),
                bench.snapshots(name, test=True),
            )
            models = {}
            with (
                laps_of(paper, "_level_one") as one,
                laps_of(paper, "_level_two") as two,
                laps_of(InterpolatingPredictor, "fit") as rbf,
            ):
                total = seconds(
                    lambda: models.update(paper=dask_rom.fit(snapshots, method="paper"))
                )
            detail = f"level I {sum(one):.1f}, level II {sum(two):.3f}, RBF {sum(rbf):.3f}"
            bench.report(f"{name}: the paper's fit, s", total, detail=detail)
            total = seconds(lambda: models.update(default=dask_rom.fit(snapshots)))
            bench.report(f"{name}: the default fit, s", total)
            training = models["default"].validate(snapshots)
            bench.report(f"{name}: worst training error", training.error.max().item(), at_most=1e-4)
            bench.report(f"{name}: memory saved", training.memory_saved.min().item(), at_least=0.98)
            for method, model in models.items():
                with warnings.catch_warnings(record=True, action="always") as caught:
                    model.predict(point)
                bench.report(f"{name}, {method}: `predict` warns", "yes" if caught else "no")
                for field, errors in model.validate(test).squeeze("run").groupby("field"):
                    measures = ", ".join(
                        f"{key} {value.item():.3g}" for key, value in errors.items()
                    )
                    ranks = list(model.ranks[field].values())
                    bench.report(f"{name}, {method}, {field}", f"ranks {ranks}", detail=measures)
        bench.report(
            f"{name}: restarts and bytes spilled",
            usage.restarts + usage.spilled,
            at_most=0,
            detail=usage,
        )
        online = race(
            lambda: solve_only(study, point),
            *(lambda m=m: m.predict(point).load() for m in models.values()),
            rounds=3,
        )
        detail = "solver {:.2f} s, the paper's model {:.3f} s, the default {:.3f} s".format(*online)
        bench.report(
            f"{name}: online speed-up, all times and fields", online[0] / online[1], detail=detail
        )


def sequential_truncation(bench):
    """Time each unfolding's SVD at equal ranks, space first, as the paper compares them."""
    for name in PAPER_STUDIES:
        field = bench.snapshots(name).u[0].values
        # With time last, both functions take the modes in the paper's order.
        field = np.ascontiguousarray(np.moveaxis(field, 0, -1))
        for decompose in (dask_rom.hosvd, dask_rom.sthosvd):
            with laps_of(truncate, "truncated_svd") as laps:
                total = seconds(lambda: decompose(field, ranks=10, svd="tsqr"))
            detail = "by mode " + ", ".join(f"{lap:.3f}" for lap in laps)
            bench.report(f"{name}: `{decompose.__name__}` at rank 10, s", total, detail=detail)


CASES = [tables, sequential_truncation]
