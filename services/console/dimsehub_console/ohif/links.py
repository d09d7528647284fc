"""The link by which an EHR opens a study in OHIF, as in /ohif/open?AccessionNumber=A1."""

import re
from dataclasses import dataclass
from itertools import combinations
from urllib.parse import quote, urlencode

from starlette.datastructures import QueryParams
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response

from dimsehub.archive.identity import PatientMatch, compare_patients
from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.storage import FIND, FindRequest
from dimsehub.contracts.patient_identity import PatientIdentity
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.query.models import Level
from dimsehub.errors import DimsehubError, UsageError
from dimsehub.platform.audit.access import AccessRecorder
from dimsehub_console.ohif.pages import notice_page

_MAIN_KEYS = ("AccessionNumber", "PatientID", "StudyInstanceUID")
_KEYS = (*_MAIN_KEYS, "IssuerOfPatientID")
_SHOWN_KEYS = (
    *("PatientName", "PatientBirthDate", "StudyDate", "StudyTime"),
    *("StudyDescription", "ModalitiesInStudy"),
)
_INDEX_IS_BEHIND = "The latest studies may be missing, because the index is behind. Try again soon."


@dataclass(frozen=True)
class LinkedStudy:
    """One patient's study that a link has found."""

    attributes: Attributes

    def __getitem__(self, keyword: str) -> str:
        return text(self.attributes, keyword)

    @property
    def viewer_url(self) -> str:
        """The URL relative to /ohif/. config.js passes the Patient ID on to DICOMweb."""
        query = {"StudyInstanceUIDs": self["StudyInstanceUID"], "PatientID": self["PatientID"]}
        return f"viewer?{urlencode(query, quote_via=quote)}"

    def date(self, keyword: str) -> str:
        return re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", self[keyword])


class StudyLinks:
    """Opens the study that a link names, or lets the user choose if several match."""

    def __init__(self, storage: Calls) -> None:
        self._storage = storage
        self._access = AccessRecorder()

    async def open(self, request: Request) -> Response:
        try:
            studies, index_is_behind = await self._find(_parse_keys(request.query_params))
        except UsageError as error:
            return notice_page(request, 400, "The link is invalid", str(error))
        except DimsehubError as error:
            return notice_page(request, 503, "The search has failed", str(error))
        if index_is_behind:
            status = 200 if studies else 503
            return notice_page(request, status, "Studies", _INDEX_IS_BEHIND, studies=studies)
        if not studies:
            advice = "The hub has no images that match this link. They may not have arrived yet."
            return notice_page(request, 404, "No study was found", advice)
        if len(studies) == 1:
            return RedirectResponse(studies[0].viewer_url, 303)
        advice = f"{len(studies)} studies match this link."
        if not _are_of_one_patient(studies):
            advice += " They may belong to different patients, so check the patient."
        return notice_page(request, 200, "Choose a study", advice, studies=studies)

    async def _find(self, keys: dict[str, str]) -> tuple[list[LinkedStudy], bool]:
        """Return the studies with exactly these values, newest first, and if any may be missing."""
        returned = dict.fromkeys((*_KEYS, *_SHOWN_KEYS), "")
        search = FindRequest(
            level=Level.STUDY, keys={**returned, **keys}, patient_id=keys.get("PatientID")
        )
        path = "/ohif/open"
        self._access.record_search(path, search)
        responses = self._access.watch(
            FIND.audit, path, search, self._storage.request(FIND, search)
        )
        pages = [page async for page in responses]
        # A C-FIND also matches a study that has no value for a key.
        studies = [
            LinkedStudy(match)
            for page in pages
            for match in page.matches
            if all(text(match, keyword) == value for keyword, value in keys.items())
        ]
        studies.sort(key=lambda study: (study["StudyDate"], study["StudyTime"]), reverse=True)
        return studies, any(page.index_is_behind for page in pages)


def _are_of_one_patient(studies: list[LinkedStudy]) -> bool:
    identities = {PatientIdentity.of(study.attributes) for study in studies}
    pairs = combinations(identities, 2)
    return all(compare_patients(*pair) is PatientMatch.SAME for pair in pairs)


def _parse_keys(parameters: QueryParams) -> dict[str, str]:
    """Return the link's values. Ignoring a wrong one could open another patient's study."""
    keys = {name: value.strip() for name, value in parameters.items()}
    if keys.keys() - set(_KEYS) or len(parameters.multi_items()) > len(keys):
        raise UsageError(f"A link can have only these parameters, once each: {', '.join(_KEYS)}.")
    if keys.keys().isdisjoint(_MAIN_KEYS):
        raise UsageError(f"A link needs one of these parameters: {', '.join(_MAIN_KEYS)}.")
    for name, value in keys.items():
        if not value or re.search(r"[*?\\\x00-\x1f]", value):
            raise UsageError(f"{name} must be one exact value, without wildcards.")
    return keys
