"""This script runs the benchmarks that are named on the command line, or all of them."""

import argparse
import tempfile
from pathlib import Path

from benchmarks import (
    backlog,
    console,
    footprint,
    forwarding,
    growth,
    hooks,
    ingest,
    large_images,
    media,
    memory,
    multiframe,
    printing,
    query_retrieve,
    retention,
    worklist,
)
from benchmarks.dicomweb import retrieve, search, store

BENCHMARKS = {
    "ingest": ingest.run,
    "runs": multiframe.run,
    "find": query_retrieve.find,
    "retrieve": query_retrieve.retrieve,
    "web-metadata": search.metadata,
    "web-search": search.search,
    "web-retrieve": retrieve.retrieve,
    "web-store": store.store,
    "web-frame": retrieve.one_frame,
    "web-memory-out": retrieve.retrieve_memory,
    "web-memory-in": store.store_memory,
    "growth": growth.run,
    "footprint": footprint.run,
    "forward": forwarding.forward,
    "hooks": hooks.run,
    "backlog": backlog.run,
    "retention": retention.run,
    "commit": forwarding.commit,
    "memory": memory.run,
    "worklist": worklist.run,
    "print": printing.run,
    "media": media.run,
    "console": console.run,
    "view": large_images.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="make bench ARGS=...")
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help=f"benchmarks to run (default: all): {', '.join(BENCHMARKS)}, or web for all web-*",
    )
    parser.add_argument("--runs", type=int, default=5, help="how often to repeat each measurement")
    parser.add_argument(
        "--folder", type=Path, default=Path("/var/tmp"), help="a folder on the disk to measure"
    )
    options = parser.parse_args()
    if unknown := set(options.names) - {*BENCHMARKS, "web"}:
        parser.error(f"There is no benchmark {min(unknown)}. Use --help to list them.")
    names = [name for name in options.names or BENCHMARKS if name != "web"]
    if "web" in options.names:
        names += [name for name in BENCHMARKS if name.startswith("web-")]
    for name in names:
        with tempfile.TemporaryDirectory(prefix="dimsehub-bench-", dir=options.folder) as folder:
            BENCHMARKS[name](Path(folder), options.runs)


main()
