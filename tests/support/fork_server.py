"""This module starts `dimsehub` by forking a server process that has done its imports.

The tests run it a thousand times, and the imports would take half of their time. Each is still a
process of its own, which can be frozen and killed. Other callers get the real command.
"""

import atexit
import gc
import importlib
import json
import os
import pkgutil
import runpy
import select
import signal
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path

DIMSEHUB = Path(sys.executable).with_name("dimsehub")
_PACKAGES = "cli gateway dicomweb storage commitment worklist print media console emulator"
_READ_LATE = ("DIMSEHUB_", "XDG_", "PYTEST_")  # Other variables may be read during imports.
_CLOCK = "PYTEST_HUB_CLOCK"  # clocks.VARIABLE; the parent process cannot import that package

outside_tests = False  # Set by a run that restarts many processes, and measures no time.


def start(command, stdout, stderr, env=None, **options):
    """Start a process like `Popen`, by forking if possible. `stdout` and `stderr` are files."""
    changed = (name for name, value in (env or {}).items() if os.environ.get(name) != value)
    can_fork = command[0] == str(DIMSEHUB) and not options
    can_fork = can_fork and all(name.startswith(_READ_LATE) for name in changed)
    if can_fork and (outside_tests or "PYTEST_CURRENT_TEST" in os.environ):
        return Forked(command, stdout, stderr, env or os.environ)
    assert _CLOCK not in (env or {}), "only a forked hub, with no wrapper, can have its own clock"
    files = {"stdin": subprocess.DEVNULL, "stdout": stdout, "stderr": stderr}
    return subprocess.Popen(command, env=env, **files, **options)


class Forked:
    """This class controls a forked `dimsehub` process, with the interface of `Popen`."""

    def __init__(self, command, stdout, stderr, env):
        self.args, self.returncode = command, None
        self._status_socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            request = json.dumps([command, dict(env), str(Path.cwd())]).encode()
            socket.send_fds(
                _fork_server(), [request], [each.fileno() for each in (theirs, stdout, stderr)]
            )
        self.pid = int(self._status_socket.recv(32))

    def poll(self, within=0):
        if self.returncode is None and select.select([self._status_socket], [], [], within)[0]:
            self.returncode = int(self._status_socket.recv(32, socket.MSG_PEEK))
        return self.returncode

    def wait(self, timeout=None):
        if self.poll(timeout) is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def __del__(self):
        self._status_socket.close()


@cache
def _fork_server():
    """Start the fork server, and return the socket to it. The server ends with this process."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        command = [sys.executable, "-P", __file__]
        process = subprocess.Popen(command, stdin=theirs, stdout=subprocess.DEVNULL)
    atexit.register(lambda: (ours.close(), process.wait()))
    return ours


def _import_all():
    for name in ("dimsehub", *(f"dimsehub_{each}" for each in _PACKAGES.split())):
        for module in pkgutil.walk_packages(importlib.import_module(name).__path__, f"{name}."):
            if not module.name.endswith("__main__"):
                importlib.import_module(module.name)
    importlib.import_module("psycopg")
    typer = importlib.import_module("typer.main")
    typer.get_command = cache(typer.get_command)  # reading every signature is as slow as an import
    typer.get_command(sys.modules["dimsehub_cli.main"].app)
    gc.freeze()


def _serve_forks():
    """Serve fork requests. Only a new process returns, with its command, variables and folder.

    An intermediate process stays behind, to report the new process's ID and exit status.
    """
    requests = socket.socket(fileno=0)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        request, files, *_ = socket.recv_fds(requests, 1 << 17, 3)
        if not request:
            sys.exit()
        if not os.fork():
            break
        for file in files:
            os.close(file)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    if pid := os.fork():
        with suppress(OSError):
            os.write(files[0], b"%d" % pid)
            os.write(files[0], b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        os._exit(0)
    requests.detach()
    for number, file in enumerate([os.open(os.devnull, os.O_RDONLY), *files[1:]]):
        os.dup2(file, number)
        os.close(file)
    os.close(files[0])
    return json.loads(request)


def _run(command, env, folder):
    from dimsehub_cli.main import main

    sys.argv = command
    os.environ.clear()
    os.environ.update(env)
    os.chdir(folder)
    if clock := env.get(_CLOCK):
        runpy.run_path(str(Path(__file__).with_name("clocks.py")))["follow"](clock)
    try:
        main()
    except SystemExit as exit_request:
        if isinstance(exit_request.code, int) and threading.active_count() == 1:
            atexit._run_exitfuncs()
            sys.stdout.flush()
            os._exit(exit_request.code)  # A normal exit would take longer than the command.
        raise


if __name__ == "__main__":
    _import_all()
    _run(*_serve_forks())
