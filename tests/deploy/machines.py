"""Machines made of Linux namespaces, on a network that reaches nothing else.

The namespaces have no names, so they cannot clash. Each lasts as long as its first process, which
ends with the test process at the latest, and takes every other process of the machine with it.
"""

import os
import shutil
import subprocess
import sysconfig
from contextlib import ExitStack, contextmanager

import psutil
import pytest

from tests.support import ROOT

DEPLOY = ROOT / "deploy"
ENVIRONMENT = {
    "PATH": os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"], "/usr/sbin"]),
    **{name: os.environ[name] for name in ("HOME", "LD_LIBRARY_PATH") if name in os.environ},
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
}
_KINDS = ("--net", "--mount", "--uts", "--pid")


def require(*programs):
    for program in programs:
        if not shutil.which(program, path=ENVIRONMENT["PATH"]):
            pytest.skip(f"{program} is not installed")


class Machine:
    """Has its own network, mounts, host name and processes. Commands start in `folder`."""

    def __init__(self, name, address, folder):
        self.name, self.address, self.folder = name, address, folder
        self.log = folder / f"{name}.log"
        self.environment = dict(ENVIRONMENT)
        self._started = []
        self._holder = subprocess.Popen(
            ["unshare", *_KINDS, "--kill-child", "--mount-proc", "bash", "-c", "echo; cat; exit"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=ENVIRONMENT,
        )
        assert self._holder.stdout.readline()
        [first] = psutil.Process(self._holder.pid).children()
        self.pid = first.pid
        self.prefix = ["nsenter", f"--target={self.pid}", *_KINDS, "env", f"--chdir={folder}"]

    def run(self, *command, status=0):
        """Wait for a command, and check its exit status unless `status` is None."""
        result = subprocess.run(
            [*self.prefix, *map(str, command)],
            env=self.environment,
            capture_output=True,
            text=True,
            timeout=120,
        )
        if status is not None and result.returncode != status:
            logs = [f"{path}:\n{path.read_text()[-3000:]}" for path in self.folder.glob("*.log")]
            pytest.fail("\n".join([f"{command}: {result.returncode}", result.stderr, *logs]))
        return result

    def succeeds(self, *command):
        return self.run(*command, status=None).returncode == 0

    def start(self, *command):
        with self.log.open("a") as log:
            words = [*self.prefix, *map(str, command)]
            self._started.append(
                subprocess.Popen(words, env=self.environment, stdout=log, stderr=log)
            )

    def make_private(self, folder):
        self.run("mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", folder)

    def stop(self):
        self._holder.communicate(timeout=30)
        for process in self._started:
            process.wait(timeout=30)


@contextmanager
def network(folder, *names):
    """Yield machines by name, joined by a bridge on a further machine."""
    require("unshare", "nsenter", "ip")
    probe = ["unshare", *_KINDS, "--fork", "--mount-proc", "true"]
    if os.geteuid() != 0 or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("making namespaces needs root")
    addresses = {name: f"10.77.0.{number}" for number, name in enumerate(names, 1)}
    lines = [f"{address} {name}\n" for name, address in addresses.items()]
    (folder / "hosts").write_text("".join(["127.0.0.1 localhost\n", *lines]))
    with ExitStack() as stack:
        switch = Machine("switch", None, folder)
        stack.callback(switch.stop)
        switch.run("ip", "link", "add", "name", "bridge0", "up", "type", "bridge")
        machines = {}
        for name, address in addresses.items():
            machine = machines[name] = Machine(name, address, folder)
            stack.callback(machine.stop)
            _connect(machine, switch)
        yield machines


def _connect(machine, switch):
    port = f"to-{machine.name}"
    # Only the network is entered, because a machine does not see the others' process ids.
    cable = f"ip link add name {port} type veth peer name eth0 netns {machine.pid}"
    enter = ["nsenter", f"--target={switch.pid}", "--net"]
    subprocess.run([*enter, *cable.split()], env=ENVIRONMENT, check=True)
    switch.run("ip", "link", "set", "dev", port, "master", "bridge0", "up")
    machine.run("ip", "address", "add", f"{machine.address}/24", "dev", "eth0")
    machine.run("ip", "link", "set", "dev", "eth0", "up")
    machine.run("ip", "link", "set", "dev", "lo", "up")
    machine.run("hostname", machine.name)
    machine.run("mount", "--bind", "hosts", "/etc/hosts")
