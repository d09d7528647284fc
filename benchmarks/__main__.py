import argparse
import tempfile
from pathlib import Path

from benchmarks import (
    backlog,
    console,
    dicomweb,
    footprint,
    forwarding,
    growth,
    ingest,
    long_runs,
    media,
    memory,
    printing,
    querying,
    retention,
    viewing,
    worklist,
)

BENCHMARKS = {
    "ingest": ingest.run,
    "runs": long_runs.run,
    "find": querying.find,
    "retrieve": querying.retrieve,
    "dicomweb": dicomweb.run,
    "growth": growth.run,
    "footprint": footprint.run,
    "forward": forwarding.forward,
    "backlog": backlog.run,
    "retention": retention.run,
    "commit": forwarding.commit,
    "memory": memory.run,
    "worklist": worklist.run,
    "print": printing.run,
    "media": media.run,
    "console": console.run,
    "view": viewing.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="make bench ARGS=...")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(BENCHMARKS)}")
    parser.add_argument("--runs", type=int, default=5, help="for each cell and each program")
    parser.add_argument("--folder", type=Path, default=Path("/var/tmp"), help="on the disk to test")
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {min(unknown)}")
    for name in options.names or BENCHMARKS:
        with tempfile.TemporaryDirectory(prefix="dimsehub-bench-", dir=options.folder) as folder:
            BENCHMARKS[name](Path(folder), options.runs)


main()
