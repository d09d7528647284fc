"""Explain what the routes would do with instances, for `dimsehub routes test` and the console."""

from collections import Counter
from typing import IO

from dimsehub.contracts.audit_entries import AuditSubject
from dimsehub.contracts.calls.routes import RouteResult, RouteTestResult, RouteView
from dimsehub.dicom.attribute_paths import Item
from dimsehub.dicom.element_text import decode_selected, text_of
from dimsehub.dicom.elements import MalformedDataSet, tag_of
from dimsehub.dicom.part10 import NotADicomFile, syntax_of_file
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.uids import uid_name
from dimsehub.errors import UsageError
from dimsehub.platform.peers.header_rules import apply_rules
from dimsehub.settings import Route, Settings

_SUBJECT_KEYWORDS = ("StudyInstanceUID", "PatientID", "PatientName")
_MAX_REASONS = 10  # a value such as the slice location differs for every instance
_OTHER_REASONS = "There are further reasons, which are not listed."


def route_view(number: int, route: Route) -> RouteView:
    matcher = route.matcher()
    alternatives = {
        "It comes from": route.calling,
        "It does not come from": route.not_calling,
        "It was sent to": route.called,
        "Its SOP class is": [uid_name(uid) for uid in route.sop_classes],
    }
    conditions = [f"{start} {' or '.join(each)}." for start, each in alternatives.items() if each]
    conditions += [f"{test.name.text} {test}." for test in matcher.when.tests]
    if matcher.unless.tests:
        conditions.append(f"It is excluded if {matcher.unless}.")
    return RouteView(number=number, name=route.name, to=route.to, conditions=conditions)


class RouteTester:
    """Tests instances against the routes one at a time, and adds up the results."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._matchers = [route.matcher() for route in settings.routes]
        self._results = [
            RouteResult(**dict(route_view(number, route)), matched=0, reasons={}, returned={})
            for number, route in enumerate(settings.routes)
        ]
        self._destinations: Counter[str] = Counter()
        self._subjects: dict[AuditSubject, None] = {}
        self._instances = 0
        own_tags = frozenset(map(tag_of, _SUBJECT_KEYWORDS))
        self.tags = own_tags.union(*(matcher.tags for matcher in self._matchers))

    def add_file(self, file: IO[bytes], calling_ae: str | None, called_ae: str | None) -> None:
        """Test a DICOM file as if it had just arrived. Does blocking I/O."""
        settings = self._settings
        limits = settings.limits.for_services()
        try:
            syntax = syntax_of_file(file)
            elements = read_data_set(file, syntax, limits=limits)
        except (NotADicomFile, MalformedDataSet) as error:
            raise UsageError(f"The file cannot be read as DICOM. {error}.") from None
        apply_rules(settings.caller(calling_ae or "").rules_in, elements, limits=limits)
        sop_class = text_of(elements, "SOPClassUID")
        called_ae = called_ae or settings.dicom.ae_title
        self.add(Item.of(elements, syntax, limits=limits), sop_class, calling_ae or "", called_ae)

    def add(self, header: Item, sop_class: str, calling_ae: str, called_ae: str) -> None:
        """Test one instance. `header` must have the elements in `tags`."""
        self._instances += 1
        subject = decode_selected(header.elements, header.elements, *_SUBJECT_KEYWORDS)
        self._subjects[AuditSubject.of(subject)] = None
        callers = calling_ae, self._settings.peer_ae_title(calling_ae)
        destinations = {called_ae} & self._settings.burners.keys()
        for route, matcher, result in zip(
            self._settings.routes, self._matchers, self._results, strict=True
        ):
            reasons = [*route.association_failures(callers, called_ae, sop_class)]
            reasons += matcher.failures(header)
            is_full = len(result.reasons) >= _MAX_REASONS
            for reason in dict.fromkeys(
                _OTHER_REASONS if is_full and each not in result.reasons else each
                for each in reasons
            ):
                result.reasons[reason] = result.reasons.get(reason, 0) + 1
            if not reasons:
                result.matched += 1
                destinations |= {*route.to} - {*callers}
                for sender in {*route.to} & {*callers}:
                    result.returned[sender] = result.returned.get(sender, 0) + 1
        self._destinations.update(destinations)

    def result(self) -> RouteTestResult:
        return RouteTestResult(
            instances=self._instances,
            routes=self._results,
            destinations=dict(sorted(self._destinations.items())),
            subjects=list(self._subjects),
        )
