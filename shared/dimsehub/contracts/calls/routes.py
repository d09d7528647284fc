"""Calls to the storage service that list the routes, and test instances against them."""

from pydantic import BaseModel

from dimsehub.contracts.audit_entries import AuditSubject
from dimsehub.contracts.audit_rules import NO_PATIENT, VIEWED
from dimsehub.contracts.call import Call, PatientId, Request, StreamedRequest, Uid
from dimsehub.contracts.paging import ListRequest
from dimsehub.settings import AeTitle


class RouteView(BaseModel):
    """One route."""

    number: int
    """Its position among the routes, starting at 0. Errors in the settings use this number."""
    name: str
    """Its `name` in the settings, or empty."""
    to: list[str]
    """The AE titles of its destinations."""
    conditions: list[str]
    """Its conditions, as text for people. It is empty if the route matches every instance."""


class RouteResult(RouteView):
    """How the tested instances compare with one route."""

    matched: int
    """The number of instances that meet all conditions."""
    reasons: dict[str, int]
    """Why the others do not, as text for people, with the number of instances for each reason."""
    returned: dict[str, int]
    """The number of matching instances that a destination does not get because it sent them."""


class RouteTestResult(BaseModel):
    """What the current routes would do with some instances. The test sends nothing."""

    instances: int
    """The number of instances that were tested."""
    routes: list[RouteResult]
    """The result for each route, in the order of the settings."""
    destinations: dict[str, int]
    """The number of instances that each destination would get, by its AE title."""
    subjects: list[AuditSubject]
    """The patients and studies of the instances."""

    def audit_subjects(self) -> list[AuditSubject]:
        return self.subjects


class StudyRouteTestRequest(Request):
    """Selects a stored study."""

    study: Uid
    """The Study Instance UID."""
    patient_id: PatientId | None = None
    """The Patient ID. It is needed if several patients share the UID."""
    calling_ae: AeTitle | None = None
    """A calling AE title to assume. Null uses the one that last sent each instance."""
    called_ae: AeTitle | None = None
    """A called AE title to assume. Null uses the one to which each instance was last sent."""


class FileRouteTestRequest(StreamedRequest):
    """Says how the DICOM file would have arrived."""

    calling_ae: AeTitle | None = None
    """The calling AE title. The `rules_in` of that peer are applied first."""
    called_ae: AeTitle | None = None
    """The called AE title. Null stands for the hub's own."""


ROUTES = Call("storage", "routes", ListRequest, RouteView, "read", audit=NO_PATIENT).public(
    "List the routes", "Returns the routes of the settings file, and then those of added peers."
)
TEST_STUDY = Call(
    "storage", "test-routes", StudyRouteTestRequest, RouteTestResult, "read", audit=VIEWED
).public(
    "Test a stored study against the routes",
    "Says which routes match, and why the others do not. Nothing is sent.",
    example={"study": "1.2.3"},
)
TEST_FILE = Call(
    "storage", "test-routes-file", FileRouteTestRequest, RouteTestResult, "operate", audit=VIEWED
).public(
    "Test a DICOM file against the routes",
    "Says which routes match, and why the others do not. The file is neither stored nor sent.",
)
