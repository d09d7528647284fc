"""These tests check that a repeated order is kept once, and that different orders stay apart."""

import time
from collections import defaultdict

import pytest
import sqlalchemy as sa
from hypothesis import given
from hypothesis import strategies as st

from dimsehub.dicom.query.matching import Matcher
from dimsehub.dicom.worklist import worklist_options
from dimsehub_worklist import tables
from dimsehub_worklist.cleanup import prune
from dimsehub_worklist.orders.drafts import Intent, InvalidOrder
from dimsehub_worklist.orders.order import SELECT_ORDERS
from dimsehub_worklist.orders.search import conditions
from tests.support.audit_trail import outbox_details
from tests.support.memory_worklist import DEFAULT_ORDER, FILLER, PLACER, STATUS, MemoryWorklist
from tests.support.workflow import DATE, STATION, STEP_ID, TIME


@pytest.fixture
def worklist():
    return MemoryWorklist()


SOME_ORDERS = st.lists(
    st.fixed_dictionaries(
        {"PatientID": st.sampled_from("12")},
        optional={
            keyword: st.sampled_from(values)
            for keyword, values in {
                "AccessionNumber": "AB",
                PLACER: "CD",
                FILLER: "EF",
                "StudyInstanceUID": ["1.2", "1.3"],
                "RequestedProcedureID": "12",
                STEP_ID: "12",
                "Modality": ["CT", "PT"],
                TIME: ["080000", "090000"],
                "PatientComments": "xy",
            }.items()
        },
    ),
    max_size=5,
)


@given(SOME_ORDERS)
def test_a_file_loses_no_row_and_changes_nothing_the_second_time(rows):
    worklist = MemoryWorklist()
    try:
        first = worklist.apply(*rows)
    except InvalidOrder as error:
        assert "another patient" in str(error) or "same step is also in" in str(error)
        return

    again = worklist.apply(*rows[::-1])

    assert len(first.created) == len({frozenset((DEFAULT_ORDER | each).items()) for each in rows})
    assert (again.created, again.before) == (set(), {})


def test_ids_are_shared_within_a_procedure(worklist):
    rows = [{"AccessionNumber": "A", "Modality": kind} for kind in ("CT", "PT")]
    rows.append({"AccessionNumber": "A", "RequestedProcedureDescription": "Another"})
    worklist.apply(*rows)

    ct, pet, another = worklist.orders
    assert ct["StudyInstanceUID"] == pet["StudyInstanceUID"] != another["StudyInstanceUID"]
    assert len({each[STEP_ID] for each in worklist.orders}) == 3


def test_an_edited_row_updates_its_order_and_keeps_its_uid(worklist):
    worklist.apply({"AccessionNumber": "A", TIME: "080000", "Allergies": "x"})
    (before,) = worklist.orders

    worklist.apply({"AccessionNumber": "A", DATE: "20260103", "PatientName": "B", "Allergies": ""})

    (after,) = worklist.orders
    assert (after[DATE], after[TIME], after["PatientName"]) == ("20260103", "080000", "B")
    assert "Allergies" not in after.attributes
    assert all(after[k] == before[k] for k in ("StudyInstanceUID", STEP_ID, "RequestedProcedureID"))


def test_only_a_change_may_give_an_order_another_patient_or_procedure(worklist):
    worklist.apply({PLACER: "P", "AccessionNumber": "A"})
    with pytest.raises(InvalidOrder, match="another patient"):
        worklist.apply({PLACER: "P", "PatientID": "2"}, intent=Intent.PLACE)
    with pytest.raises(InvalidOrder, match="another patient"):
        worklist.apply({PLACER: "P", "PatientID": "2", STATUS: "CANCELLED"}, intent=Intent.REPORT)

    changes = {"PatientID": "2", "AccessionNumber": "B", "Modality": "MR"}
    worklist.apply({PLACER: "P", **changes}, intent=Intent.CHANGE)

    assert [each.attributes.items() >= changes.items() for each in worklist.orders] == [True]


def test_a_cancelled_order_returns_when_placed_again_but_not_when_imported_or_polled(worklist):
    worklist.apply(one := {PLACER: "P", STEP_ID: "1"}, {PLACER: "P", STEP_ID: "2"})
    worklist.apply(one | {STATUS: "CANCELLED"}, intent=Intent.REPORT)

    for intent, state in (
        (Intent.IMPORT, "cancelled"),
        (Intent.MIRROR, "cancelled"),
        (Intent.PLACE, "scheduled"),
    ):
        worklist.apply(one, intent=intent)
        assert [each.state for each in worklist.orders] == [state, "scheduled"]


def test_a_poll_accepts_incomplete_items_and_leaves_another_sources_order_alone(worklist):
    worklist.apply({"AccessionNumber": "A", "PatientName": "From^HL7"}, source="hl7 ORM")

    worklist.apply(
        {"AccessionNumber": "A"},
        {"AccessionNumber": "B", "PatientID": ""},
        intent=Intent.MIRROR,
        source="poll",
    )

    assert [each["PatientName"] for each in worklist.orders] == ["From^HL7", "A"]


def test_only_old_and_ended_orders_are_pruned(worklist):
    future = {"AccessionNumber": "future", DATE: "29990101"}
    worklist.apply(
        future,
        {"AccessionNumber": "past", DATE: "19990101"},
        future | {"AccessionNumber": "ended", STATUS: "COMPLETED"},
    )
    prune(worklist.outbox, 1, worklist.db)
    worklist.db.execute(tables.orders.update().values(changed_at=time.time() - 2 * 86400))
    prune(worklist.outbox, None, worklist.db)
    assert len(worklist.orders) == 3

    prune(worklist.outbox, 1, worklist.db)

    assert [each["AccessionNumber"] for each in worklist.orders] == ["future"]
    assert outbox_details(worklist.db, tables.outbox)[3:] == [
        "2 orders, older than `worklist.keep_days`."
    ]


def test_an_old_mpps_is_pruned_with_its_order_unless_it_is_still_to_be_forwarded(worklist):
    ages, db = {"old": 2, "unsent": 2, "recent": 0.5}, worklist.db
    worklist.apply(*({"AccessionNumber": name, STATUS: "COMPLETED"} for name in ages))
    db.execute(tables.orders.update().values(changed_at=0))

    def insert(table, **values):
        db.execute(
            table.insert(), {each.name: blank[each.type.__class__] for each in table.c} | values
        )

    blank = defaultdict(str, {sa.Double: 0, sa.Integer: 0, sa.Boolean: True, sa.LargeBinary: b""})
    for order in worklist.orders:
        uid = order["AccessionNumber"]
        insert(tables.steps, uid=uid, changed_at=time.time() - ages[uid] * 86400)
        insert(tables.step_messages, id=uid, step=uid)
        insert(tables.links, step=uid, order_id=order.id)
    worklist.repository.jobs.add(db, "mpps", "RIS", "unsent")

    prune(worklist.outbox, 1, db)

    for column in tables.steps.c.uid, tables.step_messages.c.step, tables.links.c.step:
        assert {*db.scalars(sa.select(column))} == {"unsent", "recent"}
    assert {each["AccessionNumber"] for each in worklist.orders} == {"unsent", "recent"}


@given(
    st.sampled_from([STATION, "PatientID", "Modality", "AccessionNumber", "PatientName"]),
    st.text("aB%_^", min_size=1, max_size=3),
    st.text("aB%_^*?\\", max_size=4),
)
def test_sql_never_drops_an_order_that_matches(keyword, value, key):
    worklist, options = MemoryWorklist(), worklist_options()
    worklist.apply({keyword: f"X\\{value}" if keyword == STATION else value})

    narrowed = worklist.db.execute(SELECT_ORDERS.where(*conditions({keyword: key}, options))).all()

    assert narrowed or not Matcher({keyword: key}, options).matches(worklist.orders[0].attributes)


def test_each_change_to_an_order_of_our_own_is_audited_once(worklist):
    own, copied = {"AccessionNumber": "own"}, {"AccessionNumber": "copied"}
    (order_id,) = worklist.apply(own).orders
    worklist.apply(own | {"PatientSex": "F"})
    for name in "AB":
        worklist.apply(copied | {"PatientName": name}, intent=Intent.MIRROR, source="poll RIS")

    worklist.apply(own | {"PatientSex": "M"})
    for _ in range(2):
        worklist.apply(own | {STATUS: "CANCELLED"})

    assert outbox_details(worklist.db, tables.outbox) == [
        f"Order {order_id}.",
        f"Order {order_id}: PatientSex.",
        f"Order {order_id}: PatientSex.",
        f"Order {order_id}: {STATUS}.",
        f"Order {order_id}, which was scheduled.",
    ]
