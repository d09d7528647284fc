"""Look up the stored instances that a URL names."""

from dataclasses import dataclass
from typing import NamedTuple

from starlette.requests import Request

from dimsehub.contracts.audit_entries import AuditSubject
from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.storage import STUDY_FILES, StudyFilesRequest
from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.errors import Unavailable
from dimsehub_dicomweb.errors import HttpError, warning

PATIENT_PARAMETERS = ("PatientID", "00100020")  # a keyword and its tag are equivalent
INDEX_IS_BEHIND = "The index is behind, so the latest instances may be missing. Try again shortly."
SHARED_STUDY_UID = (
    "Several patients have this Study Instance UID. Add `?PatientID=` to choose one of them, or "
    "correct the study in the console."
)


class StoredInstance(NamedTuple):
    """The current version of an instance, and the series that it belongs to."""

    series_uid: str
    version: StoredVersion


@dataclass(frozen=True)
class Selection:
    """One or more instances of one patient's study, series by series in the order of arrival."""

    subject: AuditSubject
    instances: list[StoredInstance]
    index_is_behind: bool

    @property
    def study_uid(self) -> str:
        return self.subject.study

    @property
    def headers(self) -> dict[str, str]:
        """The headers that tell the client if the selection may be incomplete."""
        return {"Warning": warning(INDEX_IS_BEHIND)} if self.index_is_behind else {}


def chosen_patient(request: Request) -> str | None:
    """Return the exact Patient ID by which a request chooses among patients who share a UID.

    An empty string chooses the patient who has no ID. None means that the request chooses nobody.
    """
    query = request.query_params
    patient_id = next((query[name] for name in PATIENT_PARAMETERS if name in query), None)
    if patient_id and "\0" in patient_id:
        raise HttpError(400, "A Patient ID cannot contain a NUL character.")
    return patient_id


class InstanceLookup:
    """Asks the storage service for instances. It sees every store that has been acknowledged.

    It does not audit. The caller records the access to `Selection.subject`.
    """

    def __init__(self, storage: Calls) -> None:
        self._storage = storage

    async def for_request(self, request: Request) -> Selection:
        """Return what the path parameters `study`, `series` and `instance` select."""
        path = request.path_params
        return await self.select(
            path["study"], path.get("series"), path.get("instance"), chosen_patient(request)
        )

    async def select(
        self,
        study: str,
        series: str | None = None,
        instance: str | None = None,
        patient_id: str | None = None,
    ) -> Selection:
        """Return the instances. Fail with 404 if there are none, or 409 if patients would mix."""
        if "\0" in f"{study}{series}{instance}":
            raise HttpError(400, "A UID cannot contain a NUL character.")
        request = StudyFilesRequest(
            study=study, series=series, instance=instance, patient_id=patient_id
        )
        (files,) = [each async for each in self._storage.request(STUDY_FILES, request)]
        if not files.studies:
            if files.index_is_behind:
                raise Unavailable(INDEX_IS_BEHIND)
            level = "instance" if instance else "series" if series else "study"
            raise HttpError(404, f"The hub has no such {level}.")
        if len(files.studies) > 1:
            raise HttpError(409, SHARED_STUDY_UID)
        (found,) = files.studies
        instances = [
            StoredInstance(series_uid, version)
            for series_uid, versions in found.series.items()
            for version in versions
        ]
        return Selection(found.subject, instances, files.index_is_behind)
