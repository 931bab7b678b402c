import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from distributed import LocalCluster

from tests.support import ROOT, relative_error

#: Each example's further arguments, and a bound on the last error that it prints.
EXAMPLES = {
    "paper_studies.py": (["--small"], 1e-3),
    "own_reaction.py": ([], 1e-3),
    "other_solver.py": ([], 1e-3),
    "adaptive_refinement.py": ([], 1e-2),
    "design_optimisation.py": ([], 1e-2),
    "new_design.py": ([], 3e-2),
    "turing.py": ([], 1e-4),
    "input_field.py": ([], 2e-2),
    "calibration.py": ([], 0.2),
    "bucket_and_cluster.py": (["--save-every", "10"], 1e-3),
}


def last_error(name, *arguments, env=None):
    command = [sys.executable, ROOT / "examples" / name, *arguments]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, env=env).stdout
    return float(re.findall(r"error (\S+)\n", output)[-1])


def test_every_example_is_tested():
    tested = {*EXAMPLES, "plate_solver.py"}  # that one with the tutorial
    assert {path.name for path in ROOT.glob("examples/*.py")} == tested


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.slow
def test_example(name, tmp_path):
    arguments, bound = EXAMPLES[name]
    assert last_error(name, tmp_path, *arguments) < bound


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("icoFoam"), reason="OpenFOAM is not installed")
def test_openfoam_from_the_template_to_a_prediction_that_vtk_opens(tmp_path):
    pyvista = pytest.importorskip("pyvista")
    example, case = ROOT / "examples/openfoam", tmp_path / "case"
    subprocess.run([sys.executable, example / "run.py", tmp_path / "out"], check=True)
    assert (tmp_path / "out/report.html").exists()

    # The held-out run is made and read without dask_rom.
    shutil.copytree(example / "case", case)
    for file in (case / "0/U", case / "constant/transportProperties"):
        file.write_text(file.read_text().replace("{{nu}}", "0.028").replace("{{speed}}", "0.96"))
    subprocess.run(["./Allrun"], cwd=case, check=True, stdout=subprocess.DEVNULL)
    truth, predicted = map(pyvista.get_reader, [case / "case.foam", tmp_path / "out/flow.pvd"])
    assert np.allclose(predicted.time_values[-5:], [0.4, 0.8, 1.2, 1.6, 2])
    for time in predicted.time_values[-5:]:
        truth.set_active_time_value(min(truth.time_values, key=lambda own: abs(own - time)))
        predicted.set_active_time_value(time)
        theirs, ours = truth.read()["internalMesh"], predicted.read()[0]
        assert np.allclose(ours.cell_centers().points, theirs.cell_centers().points)
        for name in ("U", "p"):
            error = relative_error(ours.cell_data[name], theirs.cell_data[name])
            print(f"{name} at {time}: {error:.1e}")
            assert error < 1e-3


@pytest.mark.xdist_group("s3")
@pytest.mark.slow
def test_s3_with_a_remote_scheduler(s3, tmp_path):
    keys = {
        "AWS_ACCESS_KEY_ID": s3.options["key"],
        "AWS_SECRET_ACCESS_KEY": s3.options["secret"],
        "AWS_ENDPOINT_URL": s3.endpoint,
    }
    with LocalCluster(
        n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0", env=keys
    ) as cluster:
        remote = "--scheduler", cluster.scheduler_address, "--store", "s3://runs/example"
        arguments, bound = EXAMPLES[name := "bucket_and_cluster.py"]
        assert last_error(name, tmp_path, *arguments, *remote, env=os.environ | keys) < bound
    assert [path.name for path in tmp_path.iterdir()] == ["tasks.png"]
