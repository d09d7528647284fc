"""Start `dimsehub` by forking a process that has done its imports.

The tests run it a thousand times, and the imports would take half of their time. Each is still a
process of its own, which can be frozen and killed. Anything but a plain test gets the real command.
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
_PACKAGES = "cli gateway storage commitment worklist print media console emulator"
_READ_LATE = ("DIMSEHUB_", "XDG_", "PYTEST_")  # any other variable may count at start-up
_CLOCK = "PYTEST_HUB_CLOCK"  # clocks.VARIABLE; the parent process cannot import that package

outside_tests = False  # for a run that restarts much, and measures nothing


def start(command, stdout, stderr, env=None, **options):
    """As Popen, with no input and with files for the output."""
    changed = (name for name, value in (env or {}).items() if os.environ.get(name) != value)
    is_plain = command[0] == str(DIMSEHUB) and not options
    is_plain = is_plain and all(name.startswith(_READ_LATE) for name in changed)
    if is_plain and (outside_tests or "PYTEST_CURRENT_TEST" in os.environ):
        return Forked(command, stdout, stderr, env or os.environ)
    assert _CLOCK not in (env or {}), "only a forked hub, with no wrapper, can have its own clock"
    files = {"stdin": subprocess.DEVNULL, "stdout": stdout, "stderr": stderr}
    return subprocess.Popen(command, env=env, **files, **options)


class Forked:
    def __init__(self, command, stdout, stderr, env):
        self.args, self.returncode = command, None
        self._news, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            order = json.dumps([command, dict(env), str(Path.cwd())]).encode()
            socket.send_fds(
                _parent(), [order], [each.fileno() for each in (theirs, stdout, stderr)]
            )
        self.pid = int(self._news.recv(32))

    def poll(self, within=0):
        if self.returncode is None and select.select([self._news], [], [], within)[0]:
            self.returncode = int(self._news.recv(32, socket.MSG_PEEK))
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
        self._news.close()


@cache
def _parent():
    """It ends when this process does."""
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


def _next_order():
    """Returns only in a new process. Its parent stays to report how it ends."""
    orders = socket.socket(fileno=0)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        order, files, *_ = socket.recv_fds(orders, 1 << 17, 3)
        if not order:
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
    orders.detach()
    for number, file in enumerate([os.open(os.devnull, os.O_RDONLY), *files[1:]]):
        os.dup2(file, number)
        os.close(file)
    os.close(files[0])
    return json.loads(order)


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
    except SystemExit as ending:
        if isinstance(ending.code, int) and threading.active_count() == 1:
            atexit._run_exitfuncs()
            sys.stdout.flush()
            os._exit(ending.code)  # taking the modules apart would cost more than the command did
        raise


if __name__ == "__main__":
    _import_all()
    _run(*_next_order())
