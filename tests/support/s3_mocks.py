"""This module has loopback stand-ins for the quirks of S3 stores, and for AWS's credentials."""

import json
import ssl
import threading
from abc import ABC, abstractmethod
from contextlib import closing
from datetime import UTC, datetime, timedelta
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import parse_qs, urlsplit


class Request(NamedTuple):
    method: str
    path: str
    headers: dict
    body: bytes


class LoopbackServer(ThreadingHTTPServer, ABC):
    """This server keeps its `requests`."""

    def __init__(self, certificate=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.requests = []
        self.url = f"{'https' if certificate else 'http'}://127.0.0.1:{self.server_port}"
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate.pem, certificate.key)
            self.socket = context.wrap_socket(self.socket, server_side=True)

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    @abstractmethod
    def respond(self, request):
        """Return a status, headers and a body."""


class _Handler(BaseHTTPRequestHandler):
    def handle_any(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        headers = {name.lower(): value for name, value in self.headers.items()}
        self.server.requests.append(request := Request(self.command, self.path, headers, body))
        status, headers, body = self.server.respond(request)
        self.send_response_only(status)
        for name, value in ({"content-length": len(body)} | headers).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = handle_any


def s3_error(status, code, message=""):
    return status, {}, f"<Error><Code>{code}</Code><Message>{message}</Message></Error>".encode()


class S3Proxy(LoopbackServer):
    """This proxy passes requests to a real store, unless `refuse` returns a response."""

    def __init__(self, bucket):
        super().__init__()
        self.settings = bucket | {"endpoint": self.url}
        self.refuse = lambda _: None
        self._store = urlsplit(bucket["endpoint"]).netloc

    def count(self, method):
        return sum(each.method == method for each in self.requests)

    def respond(self, request):
        if refusal := self.refuse(request):
            return refusal
        with closing(HTTPConnection(self._store)) as store:
            store.request(request.method, request.path, request.body, request.headers)
            response = store.getresponse()
            headers = {name.lower(): value for name, value in response.getheaders()}
            headers.pop("transfer-encoding", None)
            return response.status, headers, response.read()


def without_bulk_delete(request):
    return request.path.endswith("?delete") and s3_error(501, "NotImplemented")


def with_object_lock(request):
    """Refuse an upload without a checksum, as AWS does under Object Lock and MinIO does not."""
    has_checksum = any(name.startswith("x-amz-checksum-") for name in request.headers)
    is_refused = request.method == "PUT" and not has_checksum
    return is_refused and s3_error(400, "InvalidRequest", "Object Lock needs a checksum")


def without_checksums(request):
    unknown = [name for name in request.headers if name.startswith("x-amz-checksum-")]
    return unknown and s3_error(400, "InvalidArgument", f"Unsupported header '{unknown[0]}'")


class CredentialsMock(LoopbackServer):
    """This mock answers as AWS's token service and as version 2 of its instance metadata service.

    It numbers the keys that it issues. They expire at once, so that a client must renew them.
    """

    def __init__(self, certificate=None):
        super().__init__(certificate)
        self.has_role = True
        self.identity_tokens = []
        self.issued = 0

    def respond(self, request):
        if not self.has_role:
            return s3_error(403, "AccessDenied")
        if tokens := parse_qs(urlsplit(request.path).query).get("WebIdentityToken"):
            self.identity_tokens += tokens
            fields = "".join(f"<{k}>{v}</{k}>" for k, v in self._issue("SessionToken").items())
            document = f"<Credentials>{fields}</Credentials>"
            for name in "AssumeRoleWithWebIdentityResult", "AssumeRoleWithWebIdentityResponse":
                document = f"<{name}>{document}</{name}>"
            return 200, {}, document.encode()
        if (request.method, request.path) == ("PUT", "/latest/api/token"):
            return 200, {}, b"metadata-session"
        if request.headers.get("x-aws-ec2-metadata-token") != "metadata-session":
            return 401, {}, b""
        if request.path.endswith("/security-credentials/"):
            return 200, {}, b"hub-role"
        return 200, {}, json.dumps(self._issue("Token")).encode()

    def _issue(self, token_field):
        self.issued += 1
        return {
            "AccessKeyId": f"KEY{self.issued}",
            "SecretAccessKey": "temporary",
            token_field: f"session{self.issued}",
            "Expiration": f"{datetime.now(UTC) - timedelta(seconds=1):%Y-%m-%dT%H:%M:%SZ}",
        }
