import re
import subprocess
import sys
import threading
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from types import MappingProxyType, ModuleType

import numpy as np
import pytest
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning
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


def module(**entries):
    settings = ModuleType("settings")
    vars(settings).update(entries)
    return settings


MAKERS = {
    "module passed on": lambda k: through(module(K=k), lambda settings: settings.K),
    "module by getattr": lambda k: defined("solve = lambda a: getattr(m, 'K') * a", m=module(K=k)),
    "module's __dict__": lambda k: defined("solve = lambda a: m.__dict__['K'] * a", m=module(K=k)),
    "module as default": lambda k: defined("solve = lambda a, c=m: c.K * a", m=module(K=k)),
    "inner module": lambda k: defined(
        "solve = lambda a: vars(m.inner)['K'] * a", m=module(inner=module(K=k))
    ),
    "set that leads to itself": lambda k: defined(
        "S = {lambda: K * len(S)}\nsolve = lambda a: max(S)() * a", K=k
    ),
    "mapping proxy": lambda k: through(MappingProxyType({"k": k}), lambda d: d["k"]),
    "dict values": lambda k: through({"k": k}.values(), max),
    "ufunc": lambda k: through(np.frompyfunc(lambda _: k, 1, 1), lambda f: f(0)),
    "pattern": lambda k: through(re.compile(str(k)), lambda text: float(text.pattern)),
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


def test_only_what_is_read_of_a_module_counts():
    for title in ("old", "new"):
        solve = defined("solve = lambda a: m.K * a", m=module(K=2, TITLE=title))
        assert ingest(solve) == [2, 4]


@pytest.mark.parametrize(
    "statement", ["import kit.knobs as k", "from kit import knobs as k", "import dials as k"]
)
def test_a_module_that_the_function_imports_and_hands_on_counts(statement, monkeypatch):
    Path("kit").mkdir()
    for name in ("kit/__init__.py", "kit/knobs.py", "dials.py"):
        Path(name).write_text("K = 2")
    monkeypatch.syspath_prepend(Path.cwd())
    for name in ("kit", "kit.knobs", "dials"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    solve = defined(f"def solve(a):\n    {statement}\n    return vars(k)['K'] * a")
    assert ingest(solve) == ingest(solve) == [2, 4]
    sys.modules["dials" if "dials" in statement else "kit.knobs"].K = 3
    with pytest.raises(DaskRomError, match="was made differently"):
        ingest(solve)


def test_an_object_that_hides_its_state_is_named_on_continuing():
    factors = splu(csc_array([[0.5]]))

    def solve(a):
        return factors.solve(np.array([a]))[0]

    ingest(solve)
    with pytest.warns(DaskRomWarning, match="could not be checked .* SuperLU object in factors"):
        assert ingest(solve, (1, 2, 3)) == [2, 4, 6]


def test_a_global_that_is_looked_up_by_text_is_named_on_continuing():
    solve = defined("solve = lambda a: globals()['K'] * a", K=2)
    ingest(solve)
    with pytest.warns(DaskRomWarning, match=r"could not be checked .* globals\(\)"):
        assert ingest(solve) == [2, 4]


def test_a_lost_note_of_the_function_is_named():
    ingest(Settings(2))
    Path("s.zarr/_dask_rom/function").unlink()
    with pytest.warns(DaskRomWarning, match="could not be checked .*function is missing"):
        assert ingest(Settings(2)) == [2, 4]


def test_a_function_may_keep_a_log_of_its_own():
    calls, lock = [], threading.Lock()

    def solve(a):
        with lock:
            calls.append(a)
        return a

    ingest(solve)
    assert ingest(solve, (1, 2, 3)) == [1, 2, 3]
    assert calls.count(2) == 1


@pytest.mark.slow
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
