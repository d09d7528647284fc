"""The secrets of an added peer, which the API accepts but never returns."""

from copy import deepcopy
from typing import Any

from dimsehub.errors import UsageError

PLACEHOLDER = "**********"  # as pydantic writes the secrets of the settings file

PeerValues = dict[str, Any]


def without_secrets(settings: PeerValues) -> PeerValues:
    """Return the settings with a placeholder for each secret."""
    hidden = deepcopy(settings)
    for section, name in _secret_fields(hidden):
        if section.get(name):
            section[name] = PLACEHOLDER
    return hidden


def with_kept_secrets(settings: PeerValues, previous: PeerValues) -> PeerValues:
    """Return the settings with each placeholder replaced by the secret that was saved before.

    A secret is kept only while the URLs stay the same, and no secret is read from a file. Otherwise
    the API could be used to send a saved secret, or any file of the hub, to another server.
    """
    result = deepcopy(settings)
    for (section, name), (earlier, _) in zip(
        _secret_fields(result), _secret_fields(previous), strict=True
    ):
        if f"{name}_file" in section:
            raise UsageError(
                f"`{name}_file` works only in the settings file. Enter `{name}` itself, or move "
                "the peer to that file."
            )
        if section.get(name) == PLACEHOLDER:
            if not earlier.get(name) or _urls(result) != _urls(previous):
                raise UsageError(f"Enter `{name}` again. It is not kept when a URL changes.")
            section[name] = earlier[name]
    return result


def _oauth(settings: PeerValues) -> PeerValues:
    oauth = settings.get("oauth")
    return oauth if isinstance(oauth, dict) else {}


def _secret_fields(settings: PeerValues) -> list[tuple[PeerValues, str]]:
    return [(settings, "token"), (_oauth(settings), "client_secret")]


def _urls(settings: PeerValues) -> tuple[object, object]:
    return settings.get("url"), _oauth(settings).get("token_url")
