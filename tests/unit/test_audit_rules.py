"""These tests check each call's audit rule, and that repeated reads are recorded sparingly."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import BaseModel

from dimsehub.contracts.audit_rules import LISTED, NO_PATIENT, can_name_patients
from dimsehub.contracts.call import Call, Empty, FileChunk
from dimsehub.contracts.calls.catalogue import all_calls
from dimsehub.contracts.calls.exams import Exam
from dimsehub.contracts.calls.worklist import OrderView
from dimsehub.platform.audit import AuditEntry, AuditSubject, Participant
from dimsehub.platform.audit.access import AccessRecorder
from dimsehub.platform.audit.entry_buffer import EntryBuffer

# The names of the fields that hold patients' data, or may.
PATIENT_DATA = re.compile(r"patient.*|birth.*|accession.*|attributes|subjects|header|data|content")
# Calls that have such a field, and yet neither show nor change a patient's data.
EXEMPT = {
    "audit/record": "It takes entries for the trail.",
    "print/upload": "It only keeps the caller's file. `print/print` records its use.",
    "storage/deletions": "A Patient ID only narrows its list of UIDs.",
    "storage/locate": "A Patient ID only narrows its list of UIDs.",
}
ADVICE = (
    "Add `audit=LISTED` (a search), `audit=VIEWED` (one item), `audit=by_handler(KIND)` or "
    "`audit=NO_PATIENT` to its Call. See 'Adding an API route' in docs/design/maintenance.md."
)


def field_names(model):
    schema = model.model_json_schema()
    parts = [schema, *schema.get("$defs", {}).values()]
    return {name for part in parts for name in part.get("properties", ())}


def fault_of(call):
    if call.audit is None:
        return f"{call.route} does not say what the audit trail records. {ADVICE}"
    if call.audit == NO_PATIENT and call.route not in EXEMPT:
        names = field_names(call.request_type) | field_names(call.response_type)
        if found := sorted(filter(PATIENT_DATA.fullmatch, names)):
            return f"{call.route} claims NO_PATIENT, but has the fields {found}. {ADVICE}"
    model = {"request": call.request_type, "response": call.response_type}.get(call.audit.source)
    if model and not can_name_patients(model):
        return (
            f"{call.route} is recorded by its {model.__name__}, which names no patient. Give that "
            "a field `study` or `patient_id`, or a method `audit_subjects() -> list[Subject]`."
        )
    return None


def test_every_route_says_which_patients_it_shows_or_changes():
    calls = all_calls()
    faults = [*filter(None, map(fault_of, calls))]

    assert not faults, "\n".join(faults)
    assert len(calls) > 80
    assert EXEMPT.keys() <= {call.route for call in calls if call.audit == NO_PATIENT}


class Nested(BaseModel):
    exams: list[Exam]


@pytest.mark.parametrize(
    ("response", "rule", "words"),
    [
        (Exam, None, "does not say"),
        (Nested, NO_PATIENT, "patient_name"),
        (OrderView, NO_PATIENT, "attributes"),
        (FileChunk, NO_PATIENT, "data"),
        (Nested, LISTED, "audit_subjects"),
    ],
)
def test_a_route_without_an_audit_rule_is_told_what_to_add(response, rule, words):
    assert words in fault_of(Call("storage", "new", Empty, response, audit=rule))


@settings(max_examples=100, derandomize=True, deadline=None)
@given(
    st.lists(
        st.tuples(
            st.sampled_from([0, 1, 899, 900, 3600]),
            st.sampled_from(["viewed", "listed", "export"]),
            st.sampled_from(["ann", "bob"]),
            st.sampled_from(["A", "B"]),
        )
    )
)
def test_an_access_is_recorded_unless_the_same_one_was_a_short_time_ago(accesses):
    entries, now, last = [], 0, {}
    recorder = AccessRecorder(entries.append, lambda: now)
    for pause, kind, name, patient_id in accesses:
        now += pause
        subject = AuditSubject(study="1.2", patient_id=patient_id)
        recorder.record(kind, "a route", [subject, subject], by=Participant(name=name))
        wait = {"viewed": 900, "listed": 3600, "export": 0}[kind]
        is_due = now - last.get((kind, name, patient_id), -wait) >= wait
        written = [(each.kind, each.by.name, each.subjects) for each in entries]
        assert written == [(kind, name, [subject])] * is_due
        if is_due:
            last[kind, name, patient_id] = now
        entries.clear()


def test_long_lists_crowd_out_no_other_entry_while_the_event_log_is_unavailable():
    pending, subjects = EntryBuffer(), [AuditSubject(patient_id="A")] * 250
    added = [pending.add(AuditEntry(kind="listed", subjects=subjects)) for _ in range(410)]
    pending.add(AuditEntry(kind="export", subjects=subjects[:1]))

    assert (added.count(False), pending.take(everything=True)[-1].kind) == (10, "export")
    pending.add(AuditEntry(kind="listed", subjects=subjects))
    assert len(pending.take(everything=True)) == 1
