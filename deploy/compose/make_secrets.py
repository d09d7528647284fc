"""Create the missing secrets in FOLDER, with one subfolder for each container that reads them.

Existing secrets are never changed.
"""

import os
import secrets
import sys
from pathlib import Path
from urllib.parse import quote


def ensure_secret(path: Path, text: str | None = None) -> str:
    """Return the secret in the file. If there is no file, write `text` or a random value first."""
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        draft = path.with_name(".partial")
        with draft.open("w") as file:
            file.write(text or secrets.token_hex(24))
            file.flush()
            os.fsync(file.fileno())
        # The containers run as different users. Each one mounts only its own subfolder.
        draft.chmod(0o644)
        draft.rename(path)
    return path.read_text().strip()


def main(folder: Path) -> None:
    folder.mkdir(0o700, parents=True, exist_ok=True)
    postgres_password = ensure_secret(folder / "postgres/password", os.getenv("POSTGRES_PASSWORD"))
    redis_conf = ensure_secret(folder / "redis/redis.conf", f"requirepass {secrets.token_hex(24)}")
    redis_password = redis_conf.split()[1]
    ensure_secret(folder / "grafana/password")
    ensure_secret(folder / "hub/DIMSEHUB_HTTP__TOKEN", os.getenv("DIMSEHUB_TOKEN"))
    ensure_secret(
        folder / "hub/DIMSEHUB_DEIDENTIFICATION__SECRET", os.getenv("DEIDENTIFICATION_SECRET")
    )
    ensure_secret(folder / "hub/DIMSEHUB_REDIS__URL", f"redis://:{redis_password}@redis:6379/0")
    database = f"postgresql://dimsehub:{quote(postgres_password, safe='')}@postgres:5432/dimsehub"
    ensure_secret(folder / "hub/DIMSEHUB_POSTGRES__URL", database)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(f"Usage: {sys.argv[0]} FOLDER\n{__doc__}")
    main(Path(sys.argv[1]))
