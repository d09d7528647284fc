"""STOW-RS requests that are built by hand, and a DICOMweb peer whose responses a test chooses."""

import email
import email.policy
import json
import threading
from contextlib import suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from io import BytesIO
from urllib.parse import parse_qs, urlsplit

from pydicom import Dataset, dcmread

from tests.support.instances import dataset
from tests.support.processes import free_port

MULTIPART = 'multipart/related; type="application/dicom"; boundary=XYZ'
CLOSING = b"--XYZ--\r\n"


def file_bytes(image):
    image.save_as(buffer := BytesIO(), enforce_file_format=True)
    return buffer.getvalue()


def part(content, media_type="application/dicom"):
    content = content if isinstance(content, bytes) else file_bytes(content)
    return f"--XYZ\r\nContent-Type: {media_type}\r\n\r\n".encode() + content + b"\r\n"


def multipart(*contents):
    return b"".join(map(part, contents)) + CLOSING


def post(web, body, path="/studies", **headers):
    return web.request("POST", path, {"Content-Type": MULTIPART} | headers, content=body)


def summary(response):
    """Return the status, the stored UIDs, the reason for each failed UID, and the other reasons."""
    module = Dataset.from_json(response.json())
    failed = module.get("FailedSOPSequence", [])
    return (
        response.status_code,
        [item.ReferencedSOPInstanceUID for item in module.get("ReferencedSOPSequence", [])],
        {item.ReferencedSOPInstanceUID: item.FailureReason for item in failed},
        [item.FailureReason for item in module.get("OtherFailuresSequence", [])],
    )


def listing(sequence, image, **values):
    """Return a Store Instances Response that has the image in this sequence."""
    item = dataset(
        ReferencedSOPClassUID=image.SOPClassUID,
        ReferencedSOPInstanceUID=image.SOPInstanceUID,
        **values,
    )
    return dataset(**{sequence: [item]}).to_json_dict()


def stored(request):
    return (200, listing("ReferencedSOPSequence", request.image)) if request.body else (204, b"")


@dataclass
class PeerRequest:
    path: str
    query: dict
    headers: object
    body: bytes

    @property
    def image(self):
        """The instance of a STOW-RS request, as the `email` package and pydicom read it."""
        head = f"Content-Type: {self.headers['Content-Type']}\r\n\r\n".encode()
        (only,) = email.message_from_bytes(head + self.body, policy=email.policy.HTTP).get_payload()
        return dcmread(BytesIO(only.get_payload(decode=True)))


class WebPeer:
    """`answer` gets each request, and returns a status, a body and optionally headers.

    If it returns None, the connection is closed with no response. `tls` is a server context.
    """

    def __init__(self, answer=stored, tls=None):
        self.answer, self.tls, self.port, self.requests = answer, tls, free_port(), []
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}/web"

    def __enter__(self):
        self._server = ThreadingHTTPServer(("127.0.0.1", self.port), _Handler)
        self._server.peer = self
        if self.tls:
            self._server.socket = self.tls.wrap_socket(self._server.socket, server_side=True)
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def images(self):
        return [each.image for each in self.requests if each.body and each.path == "/web/studies"]


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        url, length = urlsplit(self.path), int(self.headers.get("Content-Length", 0))
        request = PeerRequest(url.path, parse_qs(url.query), self.headers, self.rfile.read(length))
        if len(request.body) < length:
            return
        self.server.peer.requests.append(request)
        if not (answer := self.server.peer.answer(request)):
            return
        status, body, *headers = answer
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        usual = {"Content-Type": "application/dicom+json", "Content-Length": len(body)}
        with suppress(OSError):
            self.send_response(status)
            for name, value in (usual | dict(*headers)).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

    do_POST = do_GET

    def log_message(self, *_):
        """Keep the requests out of the output of the tests."""
