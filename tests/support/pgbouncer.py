"""This module runs PgBouncer in front of a PostgreSQL database."""

import os
from urllib.parse import urlsplit

from tests.support import programs
from tests.support.processes import Process, free_port, is_listening


class PgBouncer(Process):
    """This PgBouncer shares two sessions among all clients of `url`, one transaction at a time."""

    def __init__(self, folder, database_url):
        program = programs.need(programs.on_path("pgbouncer"), "PgBouncer")
        server = urlsplit(database_url)
        port = free_port()
        self.url = f"postgresql://hub@127.0.0.1:{port}/pooled"
        lines = [
            "[databases]",
            f"pooled = host=127.0.0.1 port={server.port} dbname={server.path[1:]} user=hub",
            "[pgbouncer]",
            "listen_addr = 127.0.0.1",
            f"listen_port = {port}",
            "unix_socket_dir =",
            "auth_type = any",
            "pool_mode = transaction",
            "default_pool_size = 2",
            "server_round_robin = 1",
            "user = nobody" if os.geteuid() == 0 else "",
        ]
        (settings := folder / "pgbouncer.ini").write_text("\n".join(lines))
        super().__init__([program, settings], folder / "pgbouncer.log", lambda: is_listening(port))
