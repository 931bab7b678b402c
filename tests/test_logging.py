"""The log says what was chosen and why, what was retried, and where the time went."""

import logging
import re
import subprocess
import sys

import numpy as np
import pytest

import dask_rom
from dask_rom.cli.main import main
from tests.clouds.servers import WebServer
from tests.support import waves


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.DEBUG, "dask_rom")
    return caplog


def test_a_fit_logs_its_choices_and_their_reasons(log):
    model = dask_rom.fit(waves(), tol="auto")
    assert f"u: tol={model.tol:g} is well below its errors between the runs" in log.messages
    assert f"u: compressing to tol={model.tol:g}, with a basis for each axis" in log.messages
    assert f"u: {model.interpolation['u']}; median leave-one-out error" in log.text
    assert re.search(r"u: read in 7 block\(s\)", log.text)
    assert re.search("u: not aligned, since", log.text)
    assert re.search("Leave-one-out error .*, which is not clearly better: linear", log.text)


def test_the_stages_account_for_the_time_of_a_fit(log):
    dask_rom.fit(waves())
    seconds = {one.args[0]: one.args[2] for one in log.records if one.msg == "%s %s %.2f s"}
    whole = seconds.pop("The whole fit")
    assert any(label.startswith("Compressing") for label in seconds)
    assert 0 < seconds["Fitting predictor='interpolation'"] < sum(seconds.values()) <= whole


def test_a_change_of_form_is_logged_with_its_cause(log, monkeypatch):
    monkeypatch.setattr("dask_rom.compression.plan.SMALL_BYTES", 0)
    rough = waves((1, 2), shape=(4, 80, 80))
    dask_rom.fit(rough + np.random.default_rng(0).random(rough.u.shape))
    assert re.search("u: changing form.*ranks are a large share", log.text)
    assert "one basis for all of space, in tiles" in log.text


def test_a_retry_is_logged_without_the_credentials(log, tmp_path):
    dask_rom.fit(waves()).save(tmp_path / "model.zarr")
    with WebServer(tmp_path, query="sig=SECRETVALUE") as server:
        server.spoil = lambda _: 503 if len(server.seen) < 3 else None
        dask_rom.load(server.url("model.zarr"))
    assert re.search("Cannot .*503.*Trying again", log.text)
    assert "SECRETVALUE" not in log.text


def test_the_library_prints_no_log():
    program = "import logging, dask_rom.logs; logging.getLogger('dask_rom.store').warning('retry')"
    assert subprocess.check_output([sys.executable, "-c", program], stderr=subprocess.STDOUT) == b""


def test_a_warning_still_points_at_the_callers_line():
    with pytest.warns(dask_rom.DaskRomWarning) as said:
        dask_rom.propagate(dask_rom.fit(waves()), {"a": (1, 9)}, samples=64)
    assert {warning.filename for warning in said} == {__file__}


def test_each_v_shows_more_and_only_on_stderr(cli, capsys):
    waves().to_netcdf("runs.nc")
    fit = ("fit", "runs.nc", "model.zarr", "--overwrite", "--no-checkpoint", "--json")
    more, verbose, quiet = (cli(*fit, *flag) for flag in (["-vv"], ["-v"], []))
    assert quiet.out == verbose.out == more.out
    assert ["The whole fit took" in one.err for one in (quiet, verbose, more)] == [0, 1, 1]
    assert ["not clearly better" in one.err for one in (quiet, verbose, more)] == [0, 0, 1]
    with pytest.raises(SystemExit):
        main(["-v", *fit, "--workers", "0"])
    assert capsys.readouterr().err.count("The whole fit took") == 1


@pytest.mark.slow
def test_v_shows_the_workers_retries_and_dasks_warnings(workdir):
    program = """
import logging
from distributed import get_client
import dask_rom.cli.cluster as module
from dask_rom.cli.verbosity import logging_to_stderr

def complain():
    logging.getLogger("dask_rom.store.retrying").warning("a retry")
    logging.getLogger("distributed.worker").warning("short of memory")

if __name__ == "__main__":
    module.find_spec = lambda name: name == "bokeh"
    for verbosity in (0, 1):
        print("verbosity", verbosity, flush=True)
        with logging_to_stderr(verbosity), module.cluster(1, None, None):
            get_client().submit(complain).result()
"""
    (workdir / "program.py").write_text(program)
    said = subprocess.check_output([sys.executable, "program.py"], stderr=subprocess.STDOUT)
    quiet, verbose = said.decode().split("verbosity 1")
    for words in ("a retry", "short of memory", "dashboard is at http://127.0.0.1:"):
        assert (words in quiet, words in verbose) == (False, True), words
