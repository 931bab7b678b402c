"""Simulate and fit a study on workers that dask-jobqueue submits to SLURM, one to a job."""

import argparse
import socket
import sys

import dask
from dask_jobqueue import SLURMCluster
from distributed import Client, Security

import dask_rom


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", help="a TOML file, or the name of a built-in study")
    parser.add_argument("out", help="a folder or URL that every node can reach")
    parser.add_argument("--jobs", type=int, default=8)
    parser.add_argument("--memory", default="2GB", help="for each job")
    parser.add_argument("--walltime", default="01:00:00")
    parser.add_argument("--partition")
    parser.add_argument(
        "--wait",
        default=dask.config.get("rom.worker-timeout", "1h"),
        help="how long to go on without any worker, such as 90s or 12h",
    )
    parser.add_argument("--host", default=socket.gethostname(), help="where the scheduler listens")
    parser.add_argument("--allow-command", action="store_true", help="run the study's own solver")
    arguments = parser.parse_args()

    study = dask_rom.Study.load(arguments.study)
    security = Security()  # from dask's configuration
    cluster = SLURMCluster(
        cores=1,
        processes=1,
        job_cpu=getattr(getattr(study, "solver", None), "cores", None),
        memory=arguments.memory,
        walltime=arguments.walltime,
        queue=arguments.partition,
        security=security if security.require_encryption else None,
        scheduler_options={"host": arguments.host, "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--dashboard-address", "127.0.0.1:0"],
    )
    with dask.config.set({"rom.worker-timeout": arguments.wait}), cluster, Client(cluster):
        cluster.scale(jobs=arguments.jobs)
        print(f"Waiting for SLURM to start a job (--wait {arguments.wait})...", file=sys.stderr)
        snapshots = dask_rom.simulate(
            study, f"{arguments.out}/snapshots.zarr", allow_command=arguments.allow_command
        )
        model = dask_rom.fit(snapshots, checkpoint=f"{arguments.out}/model.checkpoint")
        model.save(f"{arguments.out}/model.zarr", overwrite=True)


if __name__ == "__main__":
    try:
        main()
    except dask_rom.DaskRomError as error:
        sys.exit(f"error: {error}")
