"""Make the queries of a `SearchPlan` at the source."""

from collections.abc import Mapping

from dimsehub.dicom import uids
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.query.matching import Matcher
from dimsehub.dicom.query.models import Level, MatchOptions
from dimsehub.errors import DimsehubError
from dimsehub.platform.jobs import RetryableJobError
from dimsehub_storage.retrieval.search_plan import Query, SearchPlan
from dimsehub_storage.retrieval.source import Response, Source

STUDY = "StudyInstanceUID"
# What is requested and remembered of each study.
STUDY_KEYWORDS = (
    *(STUDY, "StudyDate", "StudyTime", "AccessionNumber", "StudyDescription", "ModalitiesInStudy"),
    *("PatientID", "IssuerOfPatientID", "PatientName", "PatientBirthDate"),
)

_ALWAYS_RETURNED = frozenset(
    {STUDY, "StudyDate", "StudyTime", "AccessionNumber", "StudyID", "PatientName", "PatientID"}
)
_MAX_MATCHES = 10_000  # a longer response is cancelled and split, which bounds the memory
_MAX_REFUSALS = 200


async def next_response(source: Source, plan: SearchPlan) -> Response | None:
    """Make the plan's next query, and return the response for `plan.record`, or None at the end."""
    while query := plan.next_query():
        keys: Attributes = {**dict.fromkeys(STUDY_KEYWORDS, ""), **query.keys}
        response = await source.find(Level.STUDY, keys, _MAX_MATCHES)
        if response.matches or not response.problem:
            return response
        # The source may refuse the query for its size, for its keys, or because it is in trouble.
        # The same keys with a UID that matches nothing tell these cases apart.
        nothing: Attributes = {STUDY: uids.new_uid()}
        is_too_large = not (await source.find(Level.STUDY, keys | nothing, 1)).problem
        if is_too_large and plan.refusals_in_a_row < _MAX_REFUSALS:
            return response
        if (await source.find(Level.STUDY, nothing, 1)).problem:
            raise RetryableJobError(f"{source.name} cannot be searched. {response.problem}")
        if is_too_large or not query.split_by:
            raise DimsehubError(
                f"{source.name} refuses to search by these keys. {response.problem}"
            )
        plan.give_up(f"it refuses a narrower search by {query.split_by}")
    return None


def matching_studies(response: Response, keys: Mapping[str, str]) -> dict[str, Attributes]:
    """Return the studies by UID, without those whose returned values contradict the keys.

    A source ignores the optional keys that it does not support (PS3.4 C.2.2.1.3). It may also
    return every study that has no value for a required key, such as an accession number.
    """
    matcher = Matcher({**keys}, MatchOptions(), unknown_matches=keys.keys() - _ALWAYS_RETURNED)
    return {
        text(match, STUDY): {k: value for k in STUDY_KEYWORDS if (value := text(match, k))}
        for match in response.matches
        if uids.is_usable_uid(text(match, STUDY)) and matcher.matches(match)
    }


async def find_all(source: Source, keys: dict[str, str]) -> tuple[list[Attributes], list[str]]:
    """Return all studies of a small search, such as those of one patient, and the search's gaps."""
    plan = SearchPlan(pending=[Query(keys=keys)])
    studies: dict[str, Attributes] = {}
    while response := await next_response(source, plan):
        found = matching_studies(response, keys)
        has_new = not found.keys() <= studies.keys()
        plan.record(response.matches, is_cut_off=bool(response.problem), has_new=has_new)
        studies |= found
    return list(studies.values()), plan.gaps
