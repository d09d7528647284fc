"""The causes and remedies of S3 errors.

obstore reports most failures as one class. Its text is never shown, because it quotes the request
and the whole response.
"""

import re

_KEYS = "Check `blobs.s3.access_key_id` and `blobs.s3.secret_access_key`"
_REGION = "The bucket is in another region. Check `blobs.s3.region`"
_BY_CODE = {
    "NoSuchBucket": "The bucket does not exist. Create it, or check `blobs.s3.bucket`",
    "InvalidBucketName": "The bucket's name is invalid. Check `blobs.s3.bucket`",
    "InvalidAccessKeyId": f"The store does not know the access key. {_KEYS}",
    "SignatureDoesNotMatch": f"The secret key is wrong. {_KEYS}",
    "AccessDenied": "Access is denied. Allow the hub to list, get, put and delete objects",
    "ExpiredToken": "The credentials have expired. Check the clock of this host",
    "RequestTimeTooSkewed": "The clocks of this host and of the store differ. Synchronise them",
    "AuthorizationHeaderMalformed": _REGION,
    "PermanentRedirect": _REGION,
    "SlowDown": "The store is overloaded",
}
_BY_PHRASE = {
    "redirect without LOCATION": _REGION,
    "InvalidCertificate": "The store's certificate is not trusted. Check `blobs.s3.trust`",
    "dns error": "The host name is unknown. Check `blobs.s3.endpoint`",
    "ConnectionRefused": "The connection was refused. Check `blobs.s3.endpoint`",
    "TimedOut": "The store does not respond",
}
# obstore hides the URL of the request for a web identity, and of no other.
_CREDENTIAL_REQUESTS = ("POST REDACTED", "/latest/api/token", "/latest/meta-data/")


def error_code(error: Exception) -> str:
    """Return the code in the error document that the store sent, or an empty string."""
    found = re.search(r"<Code>(\w{1,64})</Code>", str(error))
    return found[1] if found else ""


def http_status(error: BaseException | None) -> int | None:
    found = re.search(r"status code: (\d{3})", str(error))
    return int(found[1]) if found else None


def refuses_checksums(error: Exception) -> bool:
    """Return whether the store does not know the checksum header, as some older ones do not."""
    text = str(error).lower()
    is_unsupported = http_status(error) == 400 and "checksum" in text and "support" in text
    return is_unsupported or http_status(error) == 501


def explain(error: Exception) -> str:
    """Return the cause of the error and, if one is known, the remedy."""
    text = str(error)
    code = error_code(error)
    status = http_status(error)
    response = f"HTTP status {status} {code}".strip() if status else "no valid response"
    if "Failed to read token file" in text:
        return "The file that AWS_WEB_IDENTITY_TOKEN_FILE names cannot be read"
    if any(request in text for request in _CREDENTIAL_REQUESTS):
        return f"The hub got no credentials ({response}). Check its role and `blobs.s3.credentials`"
    if code in _BY_CODE:
        return f"{_BY_CODE[code]} ({code})"
    causes = (cause for phrase, cause in _BY_PHRASE.items() if phrase in text)
    return next(causes, f"The store sent {response}. Check [blobs.s3]")
