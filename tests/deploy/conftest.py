import subprocess

import pytest

import dask_rom
from tests.deploy.machines import DEPLOY, ENVIRONMENT
from tests.support import relative_error, small_study


@pytest.fixture(scope="session")
def error_from_local(tmp_path_factory):
    """How far a saved model of the small study is from one made without a cluster."""
    snapshots = dask_rom.simulate(small_study(), tmp_path_factory.mktemp("local") / "runs.zarr")
    point = {"d_uv": 0.71}
    expected = dask_rom.fit(snapshots).predict(point)

    def error(path):
        predicted = dask_rom.load(path).predict(point)
        return max(relative_error(predicted[name], expected[name]) for name in ("u", "v"))

    return error


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls") / "certificates"
    subprocess.run([DEPLOY / "tls/make-certificates.sh", folder], env=ENVIRONMENT, check=True)
    return folder
