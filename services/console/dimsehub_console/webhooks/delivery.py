"""The job that posts a notification, signed as the Standard Webhooks specification describes."""

import asyncio
import base64
import hmac
import json
import ssl
import time
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

import httpx
import sqlalchemy as sa

from dimsehub import __version__
from dimsehub.errors import DimsehubError, Unavailable
from dimsehub.platform.jobs import Job, JobStore, Kind, TryAgain
from dimsehub.platform.tls.contexts import client_context
from dimsehub.settings import SettingsSource
from dimsehub.settings.tls import TlsSettings
from dimsehub.settings.webhooks import Occasion, Webhook, key_of

NOTIFY_JOB = "notify"

_TIMEOUT = 15
# These HTTP statuses mean that the receiver is unavailable, so its whole queue backs off.
_UNAVAILABLE_STATUSES = (408, 425, 429, 502, 503, 504)


class Notification(NamedTuple):
    """The content of one webhook request."""

    type: Occasion
    id: str  # the header `webhook-id`, by which a receiver recognises a repeated delivery
    time: datetime
    data: object


def queue_notification(
    db: sa.Connection, jobs: JobStore, webhook_name: str, subject: str, notification: Notification
) -> None:
    """Queue a job that sends the notification, unless a job with its ID already exists."""
    jobs.lock(db, webhook_name)
    earlier = sa.select(jobs.jobs.c.details).filter_by(
        kind=NOTIFY_JOB, queue=webhook_name, subject=subject
    )
    if any(details["id"] == notification.id for details in db.scalars(earlier).all()):
        return
    body = {
        "type": notification.type,
        "timestamp": notification.time.isoformat(),
        "data": notification.data,
    }
    details = {"id": notification.id, "body": json.dumps(body)}
    jobs.add(db, NOTIFY_JOB, webhook_name, subject, details=details)


class WebhookSender(Kind):
    """Posts one notification to the webhook whose name is the job's queue."""

    def __init__(self, source: SettingsSource) -> None:
        self._source = source

    async def run(self, job: Job) -> None:
        settings = self._source.current
        name = job.queue
        webhook = settings.webhooks.get(name)
        if not webhook:
            raise DimsehubError(
                f"The settings no longer have [webhooks.{name}]. Restore it, or cancel this job."
            )
        body = job.details["body"]
        headers = _signed_headers(webhook, job.details["id"], body)
        url = webhook.url.get_secret_value()
        tls = await asyncio.to_thread(_tls_context, settings.tls)
        try:
            async with (
                httpx.AsyncClient(verify=tls, timeout=_TIMEOUT, trust_env=False) as client,
                client.stream("POST", url, content=body, headers=headers) as response,
            ):
                status = response.status_code
        except httpx.HTTPError as error:
            # The text of other errors may quote the request, whose URL may contain a secret.
            reason = str(error) if isinstance(error, httpx.ConnectError) else type(error).__name__
            raise Unavailable(f"Cannot reach the webhook {name}: {reason}") from None
        _raise_for_status(name, status)


def _signed_headers(webhook: Webhook, notification_id: str, body: str) -> dict[str, str]:
    timestamp = str(int(time.time()))
    signed_content = f"{notification_id}.{timestamp}.{body}".encode()
    signature = hmac.digest(key_of(webhook.secret), signed_content, "sha256")
    return {
        "Content-Type": "application/json",
        "User-Agent": f"dimsehub/{__version__}",
        "webhook-id": notification_id,
        "webhook-timestamp": timestamp,
        "webhook-signature": f"v1,{base64.b64encode(signature).decode()}",
    }


def _raise_for_status(webhook_name: str, status: int) -> None:
    """Raise the error that makes the job runner back off the queue, retry the job or fail it."""
    if 200 <= status < 300:
        return
    message = f"The webhook {webhook_name} responded with HTTP status {status}."
    if status in _UNAVAILABLE_STATUSES:
        raise Unavailable(message)
    if status >= 500:
        raise TryAgain(message)
    raise DimsehubError(message)


@lru_cache(maxsize=1)
def _tls_context(settings: TlsSettings) -> ssl.SSLContext:
    """Return a context that also trusts the system's CAs, as a receiver may be outside the site."""
    context = client_context(settings)
    context.load_default_certs()
    return context
