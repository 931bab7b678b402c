"""The tests' random cases, in far greater number. A case is repeated by its seed and number."""

import os
import tempfile
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from threadpoolctl import threadpool_limits

from tests.properties.invariants import broken_invariants

SEED = int(os.environ.get("DASK_ROM_SEED", 1))
COUNT = int(os.environ.get("DASK_ROM_CASES", 500))


def flags_of(number):
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        case, broken = broken_invariants(SEED, number, Path(folder))
    flags = []
    for name, error in broken.items():
        place = traceback.extract_tb(error.__traceback__)[-1]
        words = " ".join(f"{type(error).__name__} in {place.name}:{place.lineno}: {error}".split())
        flags.append((f"case {number} of seed {SEED}: {name}", f"{case}; {words:.300}"))
    return flags


def random_cases(bench):
    began, count = time.perf_counter(), 0
    with ProcessPoolExecutor() as pool:
        for flags in pool.map(flags_of, range(COUNT)):
            for name, detail in flags:
                bench.report(name, "broken", detail=detail)
            count += len(flags)
    minutes = f"{(time.perf_counter() - began) / 60:.0f} minutes"
    bench.report(f"broken invariants in {COUNT} random cases", count, at_most=0, detail=minutes)


CASES = [random_cases]
