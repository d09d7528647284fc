"""This module starts, stops and watches child processes, and finds free ports for them."""

import os
import signal
import socket
import subprocess
import time
from contextlib import contextmanager, suppress
from itertools import cycle, islice
from pathlib import Path

import psutil
import pytest

from tests.support import fork_server

# These ports are below the ephemeral range, so no outgoing connection can occupy one. Each
# worker of pytest has its own.
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
_OWN_PORTS = range(12000 + _WORKER % 4 * 5000, 17000 + _WORKER % 4 * 5000)
_ports = islice(cycle(_OWN_PORTS), os.getpid() % 50 * 100, None)


def free_port():
    for port in _ports:
        with suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            return port
    raise AssertionError


def is_listening(port, host="127.0.0.1"):
    with suppress(OSError), socket.create_connection((host, port), timeout=1):
        return True
    return False


def wait_until(condition, timeout=60, pause=0.05):
    """Poll `condition` until it returns a true value, and return that value."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"The condition is still false after {timeout} s."
        time.sleep(pause)
    return result


def small_disk(folder, size):
    """Return a command prefix under which `folder` is a separate disk of `size` bytes."""
    own_mounts = ["unshare", "--map-root-user", "--mount"]
    if subprocess.run([*own_mounts, "true"], capture_output=True).returncode:
        pytest.skip("this user may not make a mount namespace, which a small disk needs")
    return [
        *own_mounts,
        "sh",
        "-c",
        f'mount -t tmpfs -o size={size} none "$0" && exec "$@"',
        folder,
    ]


def _has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    return True


class Process:
    """This child process can be stopped, killed, frozen and restarted. It logs to `log_path`."""

    timeout = 90  # seconds to start or stop

    def __init__(self, command, log_path, is_ready, **options):
        self.command, self.log_path = [str(part) for part in command], log_path
        self.is_ready, self.options = is_ready, options
        self.popen = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    def memory(self, field):
        """Return a field of /proc/PID/status in bytes, such as VmRSS (now) or VmHWM (the peak)."""
        lines = Path(f"/proc/{self.popen.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) << 10 for line in lines if line.startswith(field))

    def cpu_seconds(self):
        """Return the CPU time of the process and of all its children, including ended ones."""
        total = 0
        for process in self._process_tree():
            with suppress(psutil.NoSuchProcess):
                total += sum(process.cpu_times()[:4])
        return total

    def launch(self):
        """Start the process without waiting until it is ready."""
        with self.log_path.open("ab") as log:
            self.popen = fork_server.start(self.command, log, log, **self.options)

    def wait_until_ready(self):
        def ready():
            assert self.popen.poll() is None, f"{self.command[0]} ended:\n{self.log[-3000:]}"
            return self.is_ready()

        try:
            wait_until(ready, self.timeout)
        except BaseException:
            self.kill()
            raise

    def start(self):
        self.launch()
        self.wait_until_ready()
        return self

    def stop(self):
        """Send SIGTERM, and return the exit status."""
        self.popen.terminate()
        return self.popen.wait(self.timeout)

    def kill(self):
        if self.popen and self.popen.poll() is None:
            self.popen.send_signal(signal.SIGSTOP)  # It must start no further child.
            killed = self._signal_all(signal.SIGKILL)
            self.popen.wait()
            # PostgreSQL refuses to start while one of its old processes has the shared memory.
            wait_until(lambda: all(map(_has_ended, killed)))

    @contextmanager
    def frozen(self):
        """Suspend the process and its children for the duration of the block."""
        self.popen.send_signal(signal.SIGSTOP)  # The parent goes first, so it starts no new child.
        try:
            self._signal_all(signal.SIGSTOP)
            yield
        finally:
            self._signal_all(signal.SIGCONT)

    @contextmanager
    def down(self):
        """Kill the process, and start it again after the block."""
        self.kill()
        try:
            yield
        finally:
            self.start()

    def _signal_all(self, number):
        processes = self._process_tree()
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.send_signal(number)
        return processes

    def _process_tree(self):
        parent = psutil.Process(self.popen.pid)
        return [parent, *parent.children(recursive=True)]
