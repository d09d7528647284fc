"""This module makes Linux namespaces, in which a test can run containers and change no setting."""

import ctypes
import os
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from tests.support.processes import wait_until
from tests.support.programs import need, on_path

_CLONE_NEWNET = 0x40000000


def run(*command, **options):
    """Run a command that must succeed, and return its output."""
    result = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert result.returncode == 0, f"{command}\n{(result.stdout + result.stderr)[-6000:]}"
    return result.stdout.strip()


def wait_patiently(condition):
    """Wait for a condition whose check starts a program, and so must not be repeated quickly."""
    return wait_until(lambda: condition() or time.sleep(2), 300)


class Machine(ExitStack):
    """A machine has its own network, mounts and processes. All its processes end on exit.

    Its network has only loopback at first, so nothing in it can reach another host.
    """

    def __init__(self):
        super().__init__()
        need(os.geteuid() == 0, "Root's authority")
        init = need(on_path("catatonit"), "Debian's catatonit")
        namespaces = ["--net", "--mount", "--pid", "--mount-proc", "--kill-child"]
        # `cat` ends when its input is closed, which also happens if the tests are killed.
        command = ["unshare", *namespaces, init, "--", "cat"]
        holder = self.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE))
        (first,) = wait_until(psutil.Process(holder.pid).children)
        wait_until(first.children)
        self.pid = first.pid
        self.prefix = ["nsenter", f"--target={self.pid}", "--net", "--mount", "--pid"]
        self.run("ip", "link", "set", "lo", "up")

    def run(self, *command, **options):
        """Run a command on this machine, and return its output."""
        return run(*self.prefix, *command, **options)

    def connect(self, own_address, other, other_address):
        """Join this machine and another with a virtual cable. The addresses share a /24 network."""
        self.run("ip", "link", "add", "cable", "type", "veth", "peer", "name", "far-end")
        # The number of the other machine's process is known only outside of this one.
        network = f"--net=/proc/{self.pid}/ns/net"
        run("nsenter", network, "ip", "link", "set", "far-end", "netns", other.pid)
        for machine, name, address in (
            (self, "cable", own_address),
            (other, "far-end", other_address),
        ):
            machine.run("ip", "address", "add", f"{address}/24", "dev", name)
            machine.run("ip", "link", "set", name, "up")

    @contextmanager
    def network(self):
        """Open the calling thread's sockets on this machine, for the duration of the block."""
        with (
            Path("/proc/thread-self/ns/net").open() as previous,
            Path(f"/proc/{self.pid}/ns/net").open() as own,
        ):
            _join_network(own)
            try:
                yield
            finally:
                _join_network(previous)

    @contextmanager
    def downloads(self, slirp4netns):
        """Let this machine fetch packages during the block, through a NAT in user space."""
        command = [slirp4netns, "--configure", "--disable-host-loopback", "--mtu=65520"]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen([*command, str(self.pid), "tap0"], **quiet) as nat:
            try:
                wait_until(lambda: self.run("ip", "route", "show", "default"))
                yield
            finally:
                with suppress(ProcessLookupError):
                    nat.terminate()


def _join_network(namespace):
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "The thread cannot join the network namespace.")
