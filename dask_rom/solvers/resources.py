"""The cores and the environment that one run of a command gets."""

import os
import random
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import dask
import psutil
from distributed import get_worker

from dask_rom.solvers.cancellation import CHECK_SECONDS, CancellationToken

#: Else each mpirun binds its ranks to the first cores of the machine, as all the others do.
_UNBOUND = ("OMPI_MCA_hwloc_base_binding_policy", "PRTE_MCA_hwloc_default_binding_policy")
#: These describe the worker's own task in SLURM. A solver would take itself for one of its ranks.
_OF_THE_WORKERS_STEP = (
    *("PMI_", "PMIX_", "SLURM_CPU_BIND", "SLURM_DISTRIBUTION", "SLURM_GTIDS", "SLURM_LOCALID"),
    *("SLURM_NTASKS_PER", "SLURM_PMIX", "SLURM_PROCID", "SLURM_SRUN_COMM", "SLURM_STEP"),
    *("SLURM_OVERLAP", "SLURM_TRES_PER_TASK"),
)


@contextmanager
def holding_cores(count: int | None, token: CancellationToken) -> Iterator[list[int]]:
    """Wait until this many of the worker's cores are free of other runs, and yield their numbers.

    A lock on a file stands for each core, since that is freed even if the worker is killed.
    """
    if count is None:
        yield []
        return
    import fcntl  # Windows lacks it, and runs no command

    own = psutil.Process()
    cores = own.cpu_affinity() if hasattr(own, "cpu_affinity") else range(os.cpu_count() or 1)
    folder = Path(tempfile.gettempdir(), f"dask_rom-cores-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    while True:
        with ExitStack() as locks:
            held: list[int] = []
            for core in cores:
                with suppress(BlockingIOError):
                    file = locks.enter_context((folder / str(core)).open("a"))
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    held.append(core)
                if len(held) == min(count, len(cores)):
                    yield held
                    return
        token.check()
        time.sleep(CHECK_SECONDS * random.random())  # so that two do not halve the cores for ever


def environment_for(cores: int | None, scratch: Path) -> dict[str, str]:
    """Return the user's environment without dask's limits; in SLURM, with room for the ranks."""
    added = _set_by_dask()
    environment = dict.fromkeys(_UNBOUND, "none")
    environment |= {name: value for name, value in os.environ.items() if name not in added}
    if cores is None or not (node := environment.get("SLURMD_NODENAME")):
        return environment
    # srun and mpirun then see a job of that many tasks on this node, which has the run's folder.
    (hosts := scratch / "hosts").write_text(f"{node}\n" * cores)
    return {k: v for k, v in environment.items() if not k.startswith(_OF_THE_WORKERS_STEP)} | {
        "SLURM_HOSTFILE": str(hosts),
        **dict.fromkeys(("SLURM_NTASKS", "SLURM_NPROCS", "SLURM_TASKS_PER_NODE"), str(cores)),
        **dict.fromkeys(("SLURM_NNODES", "SLURM_JOB_NUM_NODES", "SLURM_EXACT"), "1"),
        **dict.fromkeys(("SLURM_CPUS_PER_TASK", "SRUN_CPUS_PER_TASK"), "1"),
        **dict.fromkeys(("SLURM_NODELIST", "SLURM_JOB_NODELIST"), node),
    }


def _set_by_dask() -> set[str]:
    """Return the variables that a nanny has added, which hold a solver to one thread.

    It writes them into its own process too. What that began with is the user's.
    """
    settings = dask.config.get("distributed.nanny.pre-spawn-environ", {})
    settings = {name: str(value) for name, value in settings.items() if value is not None}
    if not settings.keys() <= os.environ.keys():  # no nanny was here
        return set()
    starter = psutil.Process()
    with suppress(ValueError):  # not on a worker
        starter = (starter.parent() if get_worker().nanny else None) or starter
    with suppress(psutil.Error):
        own = starter.environ()
        return {name for name, v in settings.items() if os.environ[name] == v and name not in own}
    return set()
