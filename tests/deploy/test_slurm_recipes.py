import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import dask_rom
from tests.deploy.machines import DEPLOY, network, require
from tests.support import ROOT, SMALL_STUDY, wait_until

pytestmark = [pytest.mark.xdist_group("slurm"), pytest.mark.slow]
NODES = ("node1", "node2")
CONFIGURATION = """
ClusterName=test
SlurmctldHost=login
SlurmUser=root
StateSaveLocation=/run/state
SlurmdSpoolDir={folder}/spool-%n
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=node[1-2] CPUs=2 RealMemory=8192
PartitionName=main Nodes=ALL Default=YES State=UP
"""


@pytest.fixture(scope="module")
def login(tmp_path_factory):
    """The login node of a real SLURM cluster, with two more nodes of two cores each."""
    require("munged", "slurmctld", "slurmd", "sbatch")
    folder = tmp_path_factory.mktemp("slurm")
    (folder / "study.toml").write_text(SMALL_STUDY)
    (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder))
    key = folder / "munge.key"
    key.touch(mode=0o600)
    key.write_bytes(os.urandom(128))
    with network(folder, "login", *NODES) as machines:
        for name, machine in machines.items():
            machine.environment["SLURM_CONF"] = str(folder / "slurm.conf")
            machine.make_private("/run")
            machine.run("mkdir", "-m", "755", "/run/munge", "/run/state")
            machine.start("munged", "-F", f"--key-file={key}", "--seed-file=/run/munge/seed")
            wait_until(lambda machine=machine: machine.succeeds("munge", "--no-input"), 10)
            machine.start("slurmd" if name in NODES else "slurmctld", "-D")
        login = machines["login"]
        wait_until(lambda: is_idle(login))
        yield login


def is_idle(login):
    return login.run("sinfo", "-h", "-o", "%D %t", status=None).stdout.split() == ["2", "idle"]


def submit(login, name, study, prefix=(), more=()):
    """Run the batch script, and return the job's last state and its output."""
    options = ["--parsable", "--ntasks=2", "--cpus-per-task=2", f"--output={name}.log"]
    script = [DEPLOY / "slurm/study.sbatch", study, "--out", name, *more]
    job = login.run(*prefix, "sbatch", *options, *script).stdout.strip()

    def last_state():  # sbatch --wait would look only every 32 s
        time.sleep(0.2)
        state = login.run("squeue", "-h", "--states=all", "-j", job, "-o", "%T").stdout.strip()
        return state not in ("PENDING", "RUNNING", "COMPLETING") and state

    return wait_until(last_state, 120), (login.folder / f"{name}.log").read_text()


def test_the_batch_script_runs_a_study_on_two_nodes(login, certificates, error_from_local):
    tls = [DEPLOY / "tls/with-tls.sh", certificates]
    state, log = submit(login, "batch", "study.toml", tls)
    assert state == "COMPLETED", log
    assert error_from_local(login.folder / "batch/model.zarr") < 1e-10
    assert len(set(re.findall(r"Start worker at:\s+tls://([\d.]+)", log))) == 2
    assert not list(login.folder.glob("scheduler-*.json"))


def test_the_batch_job_fails_when_the_run_does(login):
    state, log = submit(login, "failed", "absent.toml")
    assert state == "FAILED"
    assert re.search(r"^error: .*absent\.toml", log, re.MULTILINE)


def test_the_batch_job_fails_when_no_worker_can_start(login):
    state, log = submit(login, "alone", "study.toml", ["env", "SRUN_CPUS_PER_TASK=64"])
    assert state == "FAILED"
    assert "srun: error" in log


def test_the_jobqueue_script_runs_a_study_and_ends_its_jobs(login, certificates, error_from_local):
    script = [sys.executable, DEPLOY / "slurm/jobqueue_study.py"]
    login.run(DEPLOY / "tls/with-tls.sh", certificates, *script, "study.toml", "queue", "--jobs=2")
    assert error_from_local(login.folder / "queue/model.zarr") < 1e-10
    logs = [path.read_text() for path in login.folder.glob("slurm-*.out")]
    assert any(re.search(r"Registered to:\s+tls://", log) for log in logs)
    wait_until(lambda: is_idle(login), 30)


def test_the_jobqueue_script_gives_up_on_jobs_that_never_start(login):
    script = [sys.executable, DEPLOY / "slurm/jobqueue_study.py", "study.toml", "never"]
    held = ["env", 'DASK_JOBQUEUE__SLURM__JOB_EXTRA_DIRECTIVES=["--hold"]']
    messages = login.run(*held, *script, "--jobs=1", "--wait=2s", status=1).stderr
    assert "Waiting for SLURM to start a job (--wait 2s)" in messages
    assert "error: The cluster has had no worker for 2 s" in messages
    wait_until(lambda: not login.run("squeue", "-h").stdout, 30)


#: The ranks add up their numbers; the first writes that sum, their count, and the parameter.
MPI_PROGRAM = r"""
#include <mpi.h>
#include <stdio.h>
int main(int count, char **words) {
    int rank, size, sum;
    MPI_Init(&count, &words);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &size);
    MPI_Allreduce(&rank, &sum, 1, MPI_INT, MPI_SUM, MPI_COMM_WORLD);
    if (rank == 0) fprintf(fopen("u.csv", "w"), "x,u\n0,%d\n1,%d\n2,%s\n", sum, size, words[1]);
    return MPI_Finalize();
}
"""
LAUNCHERS = {
    "mpirun": "exec mpirun --allow-run-as-root -n {{cores}} ./solve {{a}}",
    "srun": "exec srun --mpi=pmix ./solve {{a}}",
}


def mpi_study(login, name, script, cores="cores = 2"):
    require("mpicc", "mpirun")
    (case := login.folder / f"{name}_case").mkdir()
    source = MPI_PROGRAM.encode()
    built = subprocess.run(["mpicc", "-x", "c", "-", "-o", case / "solve"], input=source)
    if built.returncode and not list(Path("/usr").rglob("include/mpi.h")):
        pytest.skip("MPI's headers are not installed")
    built.check_returncode()
    (case / "run").write_text(f"#!/bin/sh\n{script}\n")
    (case / "run").chmod(0o755)
    table = (
        f'template = "{case.name}"\ncommand = ["./run"]\noutput = "u.csv"\ntimeout = 60\n{cores}'
    )
    (login.folder / f"{name}.toml").write_text(f"[solver]\n{table}\n[sweep]\na = [1, 2, 3, 4]")
    return f"{name}.toml"


def check_ranks(store):
    assert np.array_equal(dask_rom.open_snapshots(store).u, [[1, 2, a] for a in (1, 2, 3, 4)])


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_an_mpi_solver_in_the_batch_script(login, launcher):
    study = mpi_study(login, launcher, LAUNCHERS[launcher])
    local = ["env", "DASK_TEMPORARY_DIRECTORY=/run/scratch"]  # each node has its own
    state, log = submit(login, launcher, study, local, ["--allow-command"])
    assert state == "COMPLETED", log
    check_ranks(login.folder / launcher / "snapshots.zarr")


def test_an_mpi_solver_on_jobqueues_workers(login):
    study = mpi_study(login, "jobs", LAUNCHERS["srun"])
    script = [sys.executable, DEPLOY / "slurm/jobqueue_study.py", study, "jobs"]
    login.run(*script, "--jobs=2", "--allow-command")
    check_ranks(login.folder / "jobs/snapshots.zarr")
    wait_until(lambda: is_idle(login), 30)


def test_the_manuals_script_waits_for_a_queued_job_and_cancels_it(login):
    script = re.search(r"#!/bin/sh\n(trap.*?)```", (ROOT / "docs/your-solver.md").read_text(), re.S)
    study = mpi_study(login, "queued", script[1], cores="")
    job = login.folder / "queued_case/job.sh"
    job.write_text(f"#!/bin/sh\n#SBATCH --ntasks=2 --nodes=1 --mem=500\n{LAUNCHERS['srun']}\n")
    simulate = ["dask-rom", "simulate", study, "--allow-command", "--workers=0"]
    login.run(*simulate, "queued.zarr")
    check_ranks(login.folder / "queued.zarr")
    job.write_text("#!/bin/sh\nsleep 60{{a}}\n")
    (file := login.folder / study).write_text(file.read_text().replace("= 60", "= 3"))
    assert "timed out" in login.run(*simulate, "never.zarr", status=1).stderr
    wait_until(lambda: not login.run("squeue", "-h").stdout, 30)
