import os
import re
import subprocess
import sys

import pytest
from distributed import LocalCluster

from tests.support import ROOT

#: Each example's further arguments, and a bound on the last error that it prints.
EXAMPLES = {
    "paper_studies.py": (["--small"], 1e-3),
    "own_reaction.py": ([], 1e-3),
    "other_solver.py": ([], 1e-3),
    "adaptive_refinement.py": ([], 1e-2),
}


def last_error(name, *arguments, env=None):
    command = [sys.executable, ROOT / "examples" / name, *arguments]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, env=env).stdout
    return float(re.findall(r"error (\S+)\n", output)[-1])


def test_every_example_is_tested():
    assert {path.name for path in ROOT.glob("examples/*.py")} == {*EXAMPLES, "s3_and_scheduler.py"}


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, tmp_path):
    arguments, bound = EXAMPLES[name]
    assert last_error(name, tmp_path, *arguments) < bound


@pytest.mark.xdist_group("s3")
def test_s3_with_a_remote_scheduler(s3):
    keys = {
        "AWS_ACCESS_KEY_ID": s3.options["key"],
        "AWS_SECRET_ACCESS_KEY": s3.options["secret"],
        "AWS_ENDPOINT_URL": s3.endpoint,
    }
    with LocalCluster(
        n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0", env=keys
    ) as cluster:
        assert (
            last_error(
                "s3_and_scheduler.py",
                cluster.scheduler_address,
                "s3://runs/example",
                env=os.environ | keys,
            )
            < 1e-3
        )
