"""Child processes on free loopback ports."""

import os
import signal
import socket
import subprocess
import time
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import psutil
import pytest

from tests.support import forking

# Below the ports that the system hands to outgoing connections, which could take one from us.
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
_ports = count(12000 + _WORKER % 4 * 5000 + os.getpid() % 30 * 100)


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


def wait_until(condition, timeout=60):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still not so after {timeout} s"
        time.sleep(0.05)
    return result


def small_disk(folder, size):
    """A command to run another under, for which `folder` is a disk of its own."""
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


class Process:
    """Can be stopped, killed, frozen and started again. Its output goes to `log_path`."""

    patience = 90  # seconds to start or stop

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
        """In bytes: VmRSS is now, and VmHWM the most so far."""
        lines = Path(f"/proc/{self.popen.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) << 10 for line in lines if line.startswith(field))

    def cpu_seconds(self):
        """With those of its children, living or not."""
        total = 0
        for process in self._family():
            with suppress(psutil.NoSuchProcess):
                total += sum(process.cpu_times()[:4])
        return total

    def launch(self):
        with self.log_path.open("ab") as log:
            self.popen = forking.start(self.command, log, log, **self.options)

    def wait_until_ready(self):
        def ready():
            assert self.popen.poll() is None, f"{self.command[0]} ended:\n{self.log[-3000:]}"
            return self.is_ready()

        try:
            wait_until(ready, self.patience)
        except BaseException:
            self.kill()
            raise

    def start(self):
        self.launch()
        self.wait_until_ready()
        return self

    def stop(self):
        self.popen.terminate()
        return self.popen.wait(self.patience)

    def kill(self):
        if self.popen and self.popen.poll() is None:
            self._signal_all(signal.SIGKILL)
            self.popen.wait()

    @contextmanager
    def frozen(self):
        self.popen.send_signal(signal.SIGSTOP)  # first, so that it starts no more
        try:
            self._signal_all(signal.SIGSTOP)
            yield
        finally:
            self._signal_all(signal.SIGCONT)

    @contextmanager
    def down(self):
        self.kill()
        try:
            yield
        finally:
            self.start()

    def _signal_all(self, number):
        for process in self._family():
            with suppress(psutil.NoSuchProcess):
                process.send_signal(number)

    def _family(self):
        parent = psutil.Process(self.popen.pid)
        return [parent, *parent.children(recursive=True)]
