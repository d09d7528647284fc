"""This benchmark compares storing 200 MB instances with a flushed file copy over loopback."""

import os
import random
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks.comparison import compare, print_heading
from benchmarks.ingest import rate_until_findable, storescu
from tests.support.hubs import EmbeddedHub
from tests.support.instances import instance, write

COUNT, FRAMES, SIDE = 4, 96, 1024
MEGABYTES = FRAMES * SIDE * SIDE * 2 / 1e6


def run(folder: Path, runs: int) -> None:
    print_heading("Ingest until findable, MB per second", "Instances", "Flushed copy")
    pixels = random.randbytes(SIDE * SIDE * 2) * FRAMES
    files = [
        write(folder / str(n), [instance(side=SIDE, NumberOfFrames=FRAMES, PixelData=pixels)])[0]
        for n in range(COUNT)
    ]
    label = f"{COUNT} of {MEGABYTES:.0f} MB"
    compare(label, partial(_copy_rate, files), partial(_store_rate, files), folder, runs)


def _store_rate(files: list[Path], scratch: Path) -> float:
    with EmbeddedHub(scratch) as hub:
        return rate_until_findable(hub, partial(storescu, 1), files) * MEGABYTES


def _copy_rate(files: list[Path], scratch: Path) -> float:
    """Return the MB per second of sendfile. Like storescu, it waits until each file is flushed."""
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor() as threads:
        began = time.perf_counter()
        for number, path in enumerate(files):
            receiving = threads.submit(_receive, server, scratch / str(number))
            with (
                socket.create_connection(server.getsockname()) as connection,
                path.open("rb") as file,
            ):
                connection.sendfile(file)
            receiving.result()
        return len(files) * MEGABYTES / (time.perf_counter() - began)


def _receive(server: socket.socket, path: Path) -> None:
    buffer = memoryview(bytearray(1 << 20))
    with server.accept()[0] as connection, path.open("wb") as file:
        while size := connection.recv_into(buffer, 0, socket.MSG_WAITALL):
            file.write(buffer[:size])
        file.flush()
        os.fsync(file.fileno())
