import random

import numpy as np
import pytest

from dask_rom import DaskRomError, Study
from dask_rom.pde.expressions import evaluate, parse
from dask_rom.pde.stability import linear_stability
from dask_rom.studies.study_file import built_in_names
from tests.support import ROOT, SMALL_STUDY, small_study


def load(tmp_path, content):
    (tmp_path / "s.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Study.load(tmp_path / "s.toml")


@pytest.mark.parametrize("name", built_in_names())
def test_built_in_studies_test_inside_their_sweep(name):
    study = Study.load(name)
    [(parameter, value)] = study.test_points[0].items()
    assert study.points[0][parameter] < value < study.points[-1][parameter]
    assert study.replace() == study


def test_lists_give_their_product_and_ranges_a_sobol_sample():
    sweep = {
        "d_uv": np.array([0.4, 0.5]),
        "beta": 1,
        "gamma": {"min": 1, "max": 1e4, "log": True},
        "count": 4,
    }
    points = small_study(sweep=sweep, test={}).points
    assert [point["d_uv"] for point in points] == [0.4] * 4 + [0.5] * 4
    assert sorted(int(np.log10(point["gamma"])) for point in points[:4]) == [0, 1, 2, 3]
    assert small_study(sweep=sweep | {"count": 6}, test={}).points[:4] == points[:4]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_files_as_windows_saves_them(tmp_path, encoding):
    text = "# Gülden's café\n" + SMALL_STUDY.replace("[grid]", "[Grid]").replace("step", "STEP")
    assert load(tmp_path, text.replace("\n", "\r\n").encode(encoding)) == small_study()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[grid]", "[gird]", "Did you mean 'grid'"),
        ("save_every", "save_evry", "time: Unknown key 'save_evry'. Did you mean 'save_every'"),
        ("noise", "nosie", "initial.u: Unknown key 'nosie'"),
        ("d_uv", "d_uw", "Unknown parameter 'd_uw'. Did you mean 'd_u"),
        ("[grid]", "[parameters]\ngama = 1\n[grid]", "Did you mean 'gamma'"),
        ("schnakenberg", "schnackenberg", "Did you mean 'schnakenberg'"),
        ("v = 0.9917", "", "initial has no entry for v"),
        ("4 * pi * x", "z", "initial.u: Unknown name 'z'"),
        ("0.76]", "1.2]", r"\[\[1.0, 1.0\], \[1.2, 1.0\]\] at d_uv=1.2 is ill-posed"),
        ("0.76]", "0.68]", "0.68 is listed twice"),
        ("0.76]", "nan]", "finite"),
        ("[0.725]", "{ min = 0, max = 1 }", "count"),
        ("[0.725]", "{ min = 0, max = 0.9 }\ncount = 99999999999", "the limit is"),
        ("end = 0.3", "end = 0.305", "not a multiple"),
        ("end = 0.3", "end = 1e300", "More than"),
        ("end = 0.3", "end = 0,3", "decimals with a point"),
        ("end = 0.3", "", "time.end is missing"),
        ("step = 0.001", "step = 1.0D-3", "exponents with e"),
        ("step = 0.001", "step = true", "not true or false"),
        ("[17, 13]", "[17]", "2 lengths for 1 axes"),
        ("[17, 13]", "[17, 1]", "grid.points.1"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, message):
    with pytest.raises(DaskRomError, match=message):
        load(tmp_path, SMALL_STUDY.replace(old, new))


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "u.real",
        "u[0]",
        "(lambda: 1)()",
        "'a'",
        "u if v else 1",
        "u ^ 2",
        "1,5",
        "sin(u, v)",
        "True",
        "1j",
        "u # v",
        "-" * 5000 + "u",
        "(" * 999 + "u" + ")" * 999,
        "9" * 999,
        "u+" * 9000,
    ],
    ids=lambda text: text[:12],
)
def test_only_whitelisted_arithmetic_is_parsed(text):
    with pytest.raises(DaskRomError):
        parse(text)


def test_expressions_follow_pythons_precedence_and_never_hang():
    assert evaluate(parse("-a**2 / max(1, a) + exp(0) - 2**-1"), {"a": 3.0}) == -2.5
    assert evaluate(parse("9**9**9**9"), {}) == np.inf


@pytest.mark.slow
def test_mutated_studies_load_or_are_refused_cleanly(tmp_path):
    rng, outcomes = random.Random(0), set()
    source = (ROOT / "dask_rom/studies/built_in/gray-scott.toml").read_text()
    tokens = [
        "",
        "-",
        "[",
        "]",
        "[]",
        "{}",
        '"',
        "0",
        "1e999",
        "u",
        "=",
        "\n",
        "true",
        "\0",
        "**",
        "(",
        ".",
        "'x'",
        "1979-05-27",
    ]
    for _ in range(1500):
        start = rng.randrange(len(source))
        try:
            outcomes.add(
                bool(
                    load(
                        tmp_path,
                        source[:start] + rng.choice(tokens) + source[start + rng.randrange(8) :],
                    ).points
                )
            )
        except DaskRomError:
            outcomes.add(False)
    assert outcomes == {True, False}


def test_turing_instability_matches_the_analytic_dispersion_relation():
    study, u, v = Study.load("schnakenberg"), 0.55, 0.3 / 0.55**2
    jacobian = 200 * np.array([[2 * u * v - 1, u * u], [-2 * u * v, -u * u]])
    waves = np.unique(study.grid.eigenvalues())[:, None, None]
    for d_uv, expected in ((0.6, "stable"), (0.65, "Turing-unstable")):
        growth = np.linalg.eigvals(jacobian + waves * np.array([[1, 1], [d_uv, 1]])).real.max()
        assert linear_stability(study, {"d_uv": d_uv}) == (
            expected,
            pytest.approx(growth, abs=1e-5),
        )
    forced = small_study(system={"reactions": {"u": "alpha * x - u", "v": "gamma * beta - v"}})
    assert linear_stability(forced, {"d_uv": 0.7}) == ("unknown", None)
