"""How the S3 client signs in: with fixed keys, or with temporary ones from the cloud.

obstore fetches and renews temporary keys by itself. It chooses their source from the environment,
and falls back to the role of the machine. The hub allows only the source that its settings name.
"""

import os

from dimsehub.errors import UsageError
from dimsehub.settings import S3Settings

# The variables that select each source, in obstore's order of precedence.
_VARIABLES = {
    "keys": ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"),
    "web-identity": ("AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"),
    "container": ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", "AWS_CONTAINER_CREDENTIALS_FULL_URI"),
}
_ENDPOINT_OPTIONS = {"web-identity": "endpoint_url_sts", "instance": "metadata_endpoint"}


def credential_options(settings: S3Settings) -> dict[str, str]:
    """Return obstore's options for the source that `blobs.s3.credentials` names."""
    if settings.access_key_id and settings.secret_access_key:
        secret = settings.secret_access_key.get_secret_value()
        return {"access_key_id": settings.access_key_id, "secret_access_key": secret}
    _check_environment(settings.credentials)
    if not settings.credentials_endpoint:
        return {}
    return {_ENDPOINT_OPTIONS[settings.credentials]: settings.credentials_endpoint.rstrip("/")}


def _check_environment(wanted_source: str) -> None:
    setting = f'`blobs.s3.credentials` is "{wanted_source}"'
    for source, names in _VARIABLES.items():
        if source == wanted_source:
            if missing := [name for name in names if not os.environ.get(name)]:
                raise UsageError(
                    f"{setting}, but {missing[0]} is not set. On Amazon EKS, annotate the pod's "
                    "service account with the role."
                )
            return
        if present := [name for name in names if name in os.environ]:
            raise UsageError(f"{setting}, but {present[0]} selects other credentials. Unset it.")
