"""An npm registry on loopback that has one tarball."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

TARBALL_PATH = "/mirror/@ohif/app/-/app-3.13.2.tgz"  # where npm's protocol puts the package


class Registry(ThreadingHTTPServer):
    """Serves `content` as OHIF's package, below the path /mirror."""

    def __init__(self, content):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.content = content
        self.url = f"http://127.0.0.1:{self.server_port}/mirror"
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        if self.path != TARBALL_PATH:
            self.send_error(404)
            return
        self.send_response(200)
        self.send_header("Content-Length", str(len(self.server.content)))
        self.end_headers()
        self.wfile.write(self.server.content)

    def log_message(self, *_):
        pass
