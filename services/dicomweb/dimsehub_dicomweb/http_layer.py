"""What surrounds every request under /dicom-web, even one that is refused: CORS and metrics."""

import time
from collections.abc import Collection

from prometheus_client import Counter, Gauge, Histogram
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from dimsehub.platform.peers.metrics import BUCKETS
from dimsehub_dicomweb.urls import ROOT

TRANSACTION = "dimsehub.transaction"  # the key in the ASGI scope under which a resource is named

REQUESTS = Counter(
    "dimsehub_dicomweb_requests_total", "DICOMweb requests.", ["transaction", "status"]
)
DURATIONS = Histogram(
    "dimsehub_dicomweb_request_seconds",
    "Time to the end of a DICOMweb response.",
    ["transaction"],
    buckets=BUCKETS,
)
SENT_BYTES = Counter(
    "dimsehub_dicomweb_sent_bytes_total", "Bytes in DICOMweb responses.", ["transaction"]
)
IN_PROGRESS = Gauge("dimsehub_dicomweb_requests_in_progress", "DICOMweb requests in progress.")

_OTHER = "other"  # a request that has not reached a resource
_INCOMPLETE = "incomplete"  # the status of a response that has not been sent to its end
_REQUEST_HEADERS = ("Authorization", "Cache-Control", "If-None-Match", "If-Range", "Range")
_EXPOSED_HEADERS = (
    "Accept-Ranges", "Content-Location", "Content-Range", "ETag", "Location", "Retry-After",
    "Warning", "WWW-Authenticate",
)  # fmt: skip


class HttpLayer:
    """Wraps the process's whole application, and acts only on paths under /dicom-web.

    CORS never allows credentials, so a page on another origin needs a bearer token. It cannot use
    the console's session cookie.
    """

    def __init__(self, app: ASGIApp, cors_origins: Collection[str]) -> None:
        self._app = app
        self._with_cors = CORSMiddleware(
            app,
            allow_origins=cors_origins,
            allow_methods=("GET", "HEAD", "POST"),
            allow_headers=_REQUEST_HEADERS,
            allow_private_network=bool(cors_origins),
            expose_headers=_EXPOSED_HEADERS,
            max_age=3600,
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if not f"{scope['path']}/".startswith(f"{ROOT}/"):
            await self._app(scope, receive, send)
            return
        meter = _ResponseMeter(send)
        began = time.perf_counter()
        IN_PROGRESS.inc()
        try:
            await self._with_cors(scope, receive, meter.send)
        finally:
            IN_PROGRESS.dec()
            transaction = scope.get(TRANSACTION, _OTHER)
            REQUESTS.labels(transaction, meter.status if meter.has_ended else _INCOMPLETE).inc()
            DURATIONS.labels(transaction).observe(time.perf_counter() - began)
            SENT_BYTES.labels(transaction).inc(meter.size)


def create_counters(transactions: Collection[str]) -> None:
    """Create the series of failures at 0, so that Prometheus sees the first one as an increase."""
    for transaction in transactions:
        for status in ("200", "500", "503", _INCOMPLETE):
            REQUESTS.labels(transaction, status)


class _ResponseMeter:
    """Passes the messages of one response on, and notes its status and its size."""

    def __init__(self, send: Send) -> None:
        self._send = send
        self.status = ""
        self.size = 0
        self.has_ended = False

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            self.status = str(message["status"])
        else:
            self.size += len(message.get("body", b""))
            self.has_ended = not message.get("more_body")
        await self._send(message)
