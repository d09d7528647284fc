"""The response to a STOW-RS request: its status (PS3.18 10.5.3) and its body (PS3.18 Annex I)."""

import re

from starlette.responses import Response

from dimsehub.archive.part_receiver import PartResult, Reception
from dimsehub.dicom import status
from dimsehub.dicom.attributes import Attributes, sop_reference_item
from dimsehub.dicom.limits import TooLarge
from dimsehub.dicom.web.json_model import encode_json, to_model
from dimsehub.dicom.web.native_xml import encode_xml
from dimsehub_dicomweb.errors import warning
from dimsehub_dicomweb.urls import Urls

_MAX_WARNINGS = 10


def store_response(reception: Reception, urls: Urls, media_type: str) -> Response:
    """Return the response in JSON or XML. Its Warning headers explain the failures in words."""
    model = to_model(_response_module(reception, urls))
    body = encode_xml(model) if media_type.endswith("xml") else encode_json(model)
    code = _http_status(reception)
    response = Response(body, code, {"Retry-After": "5"} if code == 503 else None, media_type)
    reasons = [str(reception.error)] if reception.error else []
    reasons += [part.reason for part in reception.failures]
    for reason in list(dict.fromkeys(reasons))[:_MAX_WARNINGS]:
        response.headers.append("Warning", warning(re.sub(r'[^ -~]|["\\]', "?", reason)))
    return response


def _http_status(reception: Reception) -> int:
    failures = reception.failures
    if len(failures) < len(reception.parts):
        return 202 if failures or reception.error else 200
    if reception.error:
        return 413 if isinstance(reception.error, TooLarge) else 400
    if reception.foreign_parts == len(failures):
        return 415
    if any(status.is_out_of_resources(part.status) for part in failures):
        return 503  # so that the sender keeps its files and tries again
    return 409 if any(part.sop_instance_uid for part in failures) else 400


def _response_module(reception: Reception, urls: Urls) -> Attributes:
    stored = [part for part in reception.parts if part.status == status.SUCCESS]
    failures = reception.failures
    other_reasons = [part.status for part in failures if not part.sop_instance_uid]
    if reception.error:  # the rest of the request may have held any number of instances
        other_reasons.append(status.CANNOT_UNDERSTAND)
    sequences: dict[str, list[Attributes]] = {
        "ReferencedSOPSequence": [_stored_item(part, urls) for part in stored],
        "FailedSOPSequence": [_failed_item(part) for part in failures if part.sop_instance_uid],
        "OtherFailuresSequence": [{"FailureReason": str(code)} for code in other_reasons],
    }
    studies = {part.study_uid for part in stored if part.study_uid}
    module: Attributes = {"RetrieveURL": urls.of(*studies) if len(studies) == 1 else ""}
    return module | {keyword: items for keyword, items in sequences.items() if items}


def _stored_item(part: PartResult, urls: Urls) -> Attributes:
    url = urls.of(part.study_uid, part.series_uid, part.sop_instance_uid) if part.study_uid else ""
    return sop_reference_item(part.sop_class_uid, part.sop_instance_uid) | {"RetrieveURL": url}


def _failed_item(part: PartResult) -> Attributes:
    reference = sop_reference_item(part.sop_class_uid, part.sop_instance_uid)
    return reference | {"FailureReason": str(part.status)}
