"""These tests cover order numbers: one patient each, never reused, and edits survive imports."""

from collections import defaultdict

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dimsehub_worklist import tables
from dimsehub_worklist.cleanup import prune
from dimsehub_worklist.orders.drafts import Intent, InvalidOrder
from tests.support.memory_worklist import FILLER, PLACER, STATUS, MemoryWorklist
from tests.support.workflow import DATE, STATION, STEP_ID, TIME

ACCESSION, STUDY = "AccessionNumber", "StudyInstanceUID"
MADE = (STUDY, "RequestedProcedureID", STEP_ID)


@pytest.fixture
def worklist():
    return MemoryWorklist()


def some(**choices):
    return st.fixed_dictionaries({}, optional={k: st.sampled_from(v) for k, v in choices.items()})


VALUES = some(
    PatientID="12",
    AccessionNumber="AB",
    Modality=["CT", "PT"],
    **{PLACER: "CD", FILLER: "AE", TIME: ["080000", "090000"], STATION: "XY"},
)
ACTIONS = st.one_of(
    st.tuples(st.sampled_from([Intent.PLACE, Intent.ADD, Intent.IMPORT, Intent.CHANGE]), VALUES),
    st.tuples(st.just("edit"), VALUES),
    st.tuples(st.just("edit"), some(**{STATUS: ["CANCELLED", "COMPLETED"]})),
    st.tuples(st.just("prune"), st.just({})),
)


def attempt(worklist, work, *arguments, **options):
    """Return whether the change was accepted. A refused change must have written nothing."""
    before = [each.row() for each in worklist.orders]
    try:
        work(*arguments, **options)
    except InvalidOrder:
        assert [each.row() for each in worklist.orders] == before
        return False
    return True


@given(st.lists(st.tuples(ACTIONS, st.integers(0, 5)), max_size=10))
def test_no_sequence_of_changes_gives_two_patients_one_number_or_reuses_ours(actions):
    worklist, owners, retired = MemoryWorklist(), {}, set()
    for (action, values), pick in actions:
        orders = worklist.orders
        if action == "prune":
            worklist.db.execute(tables.orders.update().values(changed_at=0, date="19990101"))
            prune(worklist.outbox, 1, worklist.db)
        elif action != "edit":
            source = "file" if action is Intent.IMPORT else "api"
            attempt(worklist, worklist.apply, values, intent=action, source=source)
        elif orders:
            attempt(worklist, worklist.edit, orders[pick % len(orders)], **values)

        patients, now = defaultdict(set), worklist.orders
        for order in now:
            for keyword in (ACCESSION, STUDY):
                if order[keyword] and order.state != "cancelled":
                    patients[keyword, order[keyword]].add(order["PatientID"])
            if order.state == "scheduled":
                for made in map(order.__getitem__, MADE):
                    assert owners.setdefault(made, order["PatientID"]) == order["PatientID"]
        in_use = {order[keyword] for order in now for keyword in MADE}
        assert all(len(each) == 1 for each in patients.values()) and not in_use & retired
        retired |= owners.keys() - in_use


@given(st.lists(VALUES, min_size=1, max_size=4), st.lists(st.tuples(st.integers(0, 3), VALUES)))
def test_the_same_file_changes_nothing_after_any_edits(rows, edits):
    worklist = MemoryWorklist()
    if not attempt(worklist, worklist.apply, *rows):
        return
    for pick, values in edits[:4]:
        attempt(worklist, worklist.edit, worklist.orders[pick % len(worklist.orders)], **values)
    edited = [each.row() for each in worklist.orders]

    worklist.apply(*rows[::-1])

    assert [each.row() for each in worklist.orders] == edited


@pytest.mark.parametrize("keyword", [ACCESSION, STUDY])
@pytest.mark.parametrize("status", ["SCHEDULED", "COMPLETED"])
@pytest.mark.parametrize(
    "other",
    [
        {"PatientID": "2"},
        {"IssuerOfPatientID": "SOUTH"},
        {"PatientName": "B", "PatientBirthDate": "19990101"},
    ],
)
def test_another_request_cannot_take_a_number_for_another_patient(worklist, keyword, status, other):
    first = {keyword: "1.2", "IssuerOfPatientID": "NORTH", "PatientBirthDate": "19700101"}
    worklist.place(first | {PLACER: "P1", STATUS: status})

    with pytest.raises(InvalidOrder, match="another patient"):
        worklist.place(first | other | {PLACER: "P2"})

    assert worklist.place(first | {PLACER: "P2", "IssuerOfPatientID": ""}).created


def test_a_number_is_free_under_another_issuer_or_once_its_order_is_cancelled(worklist):
    def issued(by, patient):
        issuer = {"IssuerOfAccessionNumberSequence": [{"LocalNamespaceEntityID": by}]}
        return {ACCESSION: "A", "PatientID": patient, PLACER: patient} | issuer

    worklist.place(issued("NORTH", "1"), issued("SOUTH", "2"))
    worklist.edit(worklist.orders[0], **{STATUS: "CANCELLED"})
    worklist.place(issued("NORTH", "3"))

    with pytest.raises(InvalidOrder, match="another patient"):
        worklist.place(issued("NORTH", "1") | {STATUS: "SCHEDULED"})
    assert [each.state for each in worklist.orders] == ["cancelled", "scheduled", "scheduled"]


def test_another_name_and_birth_date_update_an_order_only_by_an_explicit_change(worklist):
    first = {PLACER: "P", "PatientBirthDate": "19700101"}
    other = first | {"PatientName": "B", "PatientBirthDate": "19990101"}
    worklist.place(first)
    (before,) = worklist.orders

    for intent in (Intent.PLACE, Intent.IMPORT):
        with pytest.raises(InvalidOrder, match="name or birth date"):
            worklist.apply(other, intent=intent)
    worklist.place(other, intent=Intent.CHANGE)

    assert [(each["PatientName"], each[STUDY]) for each in worklist.orders] == [
        ("B", before[STUDY])
    ]


def test_scheduled_steps_that_move_to_another_patient_together_share_one_new_study(worklist):
    steps = [{PLACER: "P", ACCESSION: "A", STEP_ID: each} for each in "12"]
    worklist.place(*steps)
    old = worklist.orders[0][STUDY]

    with pytest.raises(InvalidOrder, match="another patient"):
        worklist.place(steps[0] | {"PatientID": "2"}, intent=Intent.CHANGE)
    worklist.place(*(each | {"PatientID": "2"} for each in steps), intent=Intent.CHANGE)

    assert len({each[STUDY] for each in worklist.orders} - {old}) == 1
    assert worklist.orders[0][STUDY] == worklist.orders[1][STUDY]


def test_the_same_id_of_another_issuer_at_the_same_time_is_another_order(worklist):
    worklist.place({"IssuerOfPatientID": "NORTH"})

    assert worklist.place({"IssuerOfPatientID": "SOUTH"}).created


def test_a_changed_row_brings_only_its_change_and_never_to_another_patient(worklist):
    row = {ACCESSION: "A", TIME: "080000", STATION: "X"}
    worklist.apply(row)
    worklist.edit(worklist.orders[0], **{ACCESSION: "B", TIME: "090000"})

    (listed,) = worklist.apply(row := row | {STATION: "Y"}).changed_orders()

    assert [tuple(dict(each).values()) for each in listed.changes] == [(STATION, "X", "Y")]
    assert [(each.old, each.new) for each in listed.kept] == [("A", "B"), ("080000", "090000")]
    worklist.edit(worklist.orders[0], PatientID="2")
    with pytest.raises(InvalidOrder, match="its patient has been changed"):
        worklist.apply(row | {"PatientName": "Of^The first"})
    worklist.apply(row | {"PatientID": "2", DATE: "20260105"})
    assert [(each[DATE], each[TIME]) for each in worklist.orders] == [("20260105", "090000")]


def test_a_file_that_catches_up_with_an_edit_can_change_that_value_again(worklist):
    worklist.apply({ACCESSION: "A", STATION: "X"})
    worklist.edit(worklist.orders[0], **{STATION: "Y"})

    assert worklist.apply({ACCESSION: "A", STATION: "Y"}).changed_orders() == []
    worklist.apply({ACCESSION: "A", STATION: "X"})

    assert [each[STATION] for each in worklist.orders] == ["X"]
