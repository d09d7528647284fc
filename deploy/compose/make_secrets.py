"""Make the secrets that FOLDER lacks, in a folder for each reader. Those that exist are kept."""

import os
import secrets
import sys
from pathlib import Path
from urllib.parse import quote


def kept(path: Path, text: str | None = None) -> str:
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        draft = path.with_name(".partial")
        with draft.open("w") as file:
            file.write(text or secrets.token_hex(24))
            file.flush()
            os.fsync(file.fileno())
        draft.chmod(0o644)  # each container has another user, and mounts only its own folder
        draft.rename(path)
    return path.read_text().strip()


def main(folder: Path) -> None:
    folder.mkdir(0o700, parents=True, exist_ok=True)
    postgres = quote(kept(folder / "postgres/password", os.getenv("POSTGRES_PASSWORD")), safe="")
    redis = kept(folder / "redis/redis.conf", f"requirepass {secrets.token_hex(24)}").split()[1]
    kept(folder / "grafana/password")
    kept(folder / "hub/DIMSEHUB_HTTP__TOKEN", os.getenv("DIMSEHUB_TOKEN"))
    kept(folder / "hub/DIMSEHUB_DEIDENTIFICATION__SECRET", os.getenv("DEIDENTIFICATION_SECRET"))
    kept(folder / "hub/DIMSEHUB_REDIS__URL", f"redis://:{redis}@redis:6379/0")
    database = f"postgresql://dimsehub:{postgres}@postgres:5432/dimsehub"
    kept(folder / "hub/DIMSEHUB_POSTGRES__URL", database)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(f"Usage: {sys.argv[0]} FOLDER\n{__doc__}")
    main(Path(sys.argv[1]))
