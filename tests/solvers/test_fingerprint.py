import subprocess
import sys
import threading
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest

import dask_rom
from dask_rom import DaskRomError
from tests.support import small_study

pytestmark = pytest.mark.usefixtures("workdir")


def defined(code, **names):
    exec(code, names)
    return names["solve"]


@dataclass
class Settings:
    k: float

    def __call__(self, a):
        return self.k * a


def through(holder, get):
    return lambda a: get(holder) * a


def keyword_default(k):
    def solve(a, *, k=k):
        return k * a

    return solve


MAKERS = {
    "keyword default": keyword_default,
    "code without source": lambda k: defined(f"def solve(a): return {k} * a"),
    "global in a comprehension": lambda k: defined(
        "solve = lambda a: [K * a for _ in 'x'][0]", K=k
    ),
    "global of a helper": lambda k: defined("f = lambda: K\nsolve = lambda a: f() * a", K=k),
    "cached helper": lambda k: through(cache(lambda: k), lambda f: f()),
    "array": lambda k: through(np.r_[np.ones(5000), k, np.ones(5000)], np.max),
    "dict": lambda k: through({"k": [k]}, lambda d: d["k"][0]),
    "set": lambda k: through({k, 0.5}, max),
    "object": Settings,
    "method": lambda k: Settings(k).__call__,
    "partial": lambda k: partial(lambda settings, a: settings(a), Settings(k)),
}


def ingest(solver, values=(1, 2)):
    return dask_rom.ingest(solver, "s.zarr", parameters={"a": values}).data.values.tolist()


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_an_equal_function_continues_a_store_and_a_changed_one_does_not(make):
    ingest(make(2.0))
    assert ingest(make(2.0), (1, 2, 3)) == [2, 4, 6]
    with pytest.raises(DaskRomError, match="was made differently"):
        ingest(make(3.0))


def test_a_function_may_keep_a_log_of_its_own():
    calls, lock = [], threading.Lock()

    def solve(a):
        with lock:
            calls.append(a)
        return a

    ingest(solve)
    assert ingest(solve, (1, 2, 3)) == [1, 2, 3]
    assert calls.count(2) == 1


def test_another_process_continues_until_the_users_module_changes():
    Path("main.py").write_text(
        "import dask_rom, settings, numpy as np\nNAMES = {'a', 'b', 'c'}\n"
        "def solve(a): return settings.K * np.sqrt(a) * len(NAMES)\n"
        "dask_rom.ingest(solve, 's.zarr', parameters={'a': [1, 2]})"
    )
    for k, fails in ((1, False), (1, False), (22, True)):
        Path("settings.py").write_text(f"K = {k}")
        ended = subprocess.run([sys.executable, "-B", "main.py"], capture_output=True, text=True)
        assert (ended.returncode, "was made differently" in ended.stderr) == (fails, fails)


def test_a_reaction_that_changes_only_where_no_probe_looks_is_refused():
    def study(limit):
        reactions = lambda u, v: (np.minimum(u, limit), v)  # noqa: E731
        system = {"species": ["u", "v"], "diffusion": [[1, 0], [0, "d_uv"]], "reactions": reactions}
        tables = small_study().model_dump(include={"grid", "time", "sweep"})
        return dask_rom.Study(system=system, initial={"u": 20, "v": 1}, **tables)

    dask_rom.simulate(study(10), "s.zarr")
    with pytest.raises(DaskRomError, match="a value that it refers to"):
        dask_rom.simulate(study(11), "s.zarr")
