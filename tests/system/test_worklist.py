"""These tests cover worklist queries, and the commands and polls that supply orders."""

import json
import tempfile
from io import BytesIO
from pathlib import Path

import pydicom
import pytest
from pynetdicom.dimse_messages import C_FIND_RQ
from pynetdicom.dimse_primitives import C_FIND

from tests.support import dcmtk, workflow, worklist_hub
from tests.support.instances import dataset, encoded
from tests.support.peers import (
    BIG_ENDIAN,
    EXPLICIT,
    IMPLICIT,
    RawAssociation,
    associated,
    extended_negotiation,
)
from tests.support.processes import wait_until
from tests.support.workflow import (
    DATE,
    STATION,
    STEP_ID,
    STEP_SEQUENCE,
    TIME,
    WORKLIST,
    order,
    order_states,
    place_orders,
    unique_number,
    worklist,
)

# These fixtures are shared with related test modules.
more_services = worklist_hub.more_services
hub_settings = worklist_hub.hub_settings


def accessions(found):
    return [each.AccessionNumber for each in found]


def test_findscu_gets_a_stations_worklist_in_time_order_in_every_syntax(hub):
    station = unique_number()
    late, early, *_ = place_orders(
        hub,
        order(**{STATION: station, TIME: "1400"}),
        order(**{STATION: f"OTHER\\{station}", TIME: "0900"}),
        order(**{STATION: station, DATE: "20260103"}),
        order(**{STATION: f"{station}X"}),
        order(),
    )
    keys = [
        "-k",
        f"{STEP_SEQUENCE}[0].{STATION}={station}",
        "-k",
        f"{STEP_SEQUENCE}[0].{DATE}=20260102",
    ]

    for syntax in ("-xi", "-xe", "-xb"):
        with tempfile.TemporaryDirectory() as out:
            more = ["-k", "AccessionNumber", "-X", "-od", out]
            dcmtk.run("findscu", "-W", syntax, *keys, *more, *dcmtk.to(hub))
            found = [pydicom.dcmread(path) for path in sorted(Path(out).iterdir())]

        assert accessions(found) == [early["AccessionNumber"], late["AccessionNumber"]]


@pytest.mark.parametrize(
    ("dates", "times", "expected"),
    [
        ("20260102-20260103", "2000-0800", "BC"),  # one period, although nothing is negotiated
        ("20260102-20260103", "0700-2300", "ABCD"),
        ("20260102-20260103", "", "ABCD"),
        ("20260102", "0800-2200", "AB"),
        ("20260102-", "2130-", "BCD"),
        ("-20260103", "-0300", "ABC"),
        ("", "2100-0400", "BC"),
        ("20260103", "03", "C"),
    ],
)
def test_a_date_range_and_a_time_range_are_one_period(hub, dates, times, expected):
    patient = unique_number()
    starts = {"A": "2 0900", "B": "2 2200", "C": "3 0300", "D": "3 1200"}
    place_orders(
        hub,
        *(
            order(
                PatientID=patient, PatientComments=name, **{DATE: f"2026010{at[0]}", TIME: at[2:]}
            )
            for name, at in starts.items()
        ),
    )

    found = worklist(hub, {DATE: dates, TIME: times}, PatientID=patient, PatientComments="")

    assert "".join(each.PatientComments for each in found) == expected


def test_an_empty_stored_key_matches_no_value_but_a_required_one_comes_back_filled(hub):
    (placed,) = place_orders(hub, order(AccessionNumber=None))
    own = {"PatientID": placed["PatientID"]}
    required = {"StudyInstanceUID": "", "RequestedProcedureID": "", "PatientName": ""}
    of_step = dict.fromkeys((STATION, DATE, TIME, STEP_ID, "ScheduledProcedureStepDescription"), "")

    assert worklist(hub, {STATION: "MODALITY"}, **own) == []
    assert worklist(hub, AccessionNumber="A*", **own) == []
    (item,) = worklist(hub, of_step | {STATION: "*"}, AccessionNumber="*", **own, **required)
    assert all(item[keyword].value for keyword in required)
    assert all(item[STEP_SEQUENCE][0][keyword].value for keyword in of_step)


@pytest.mark.parametrize("syntax", [IMPLICIT, EXPLICIT, BIG_ENDIAN])
def test_every_requested_key_is_returned_and_no_other(hub, syntax):
    (placed,) = place_orders(hub, order(PregnancyStatus="3", CodeValue="X1", CodeMeaning="Hip"))
    query = dataset(
        PatientID=placed["PatientID"],
        PregnancyStatus=3,
        IssuerOfAdmissionID="",
        Rows=None,
        ReferencedStudySequence=[{"ReferencedSOPInstanceUID": ""}],
        RequestedProcedureCodeSequence=[],
        **{STEP_SEQUENCE: [{"Modality": ""}]},
    )
    for each in (query, query[STEP_SEQUENCE][0]):
        each.private_block(0x0019, "A VENDOR", create=True).add_new(1, "LO", "")

    (status, item), _ = workflow.find_responses(hub, query, syntax)

    assert (status.Status, item.PregnancyStatus) == (0xFF00, 3)
    assert (
        item.keys() == query.keys()
        and item[STEP_SEQUENCE][0].keys() == query[STEP_SEQUENCE][0].keys()
    )
    assert item[0x00190010].value == "A VENDOR" and item.ReferencedStudySequence == []
    assert item.RequestedProcedureCodeSequence[0].CodeMeaning == "Hip"


def test_fuzzy_names_are_negotiated_and_the_reserved_bytes_are_one(hub):
    (placed,) = place_orders(hub, order(PatientName="Schmyt^Jürgen"))
    keys = {"PatientID": placed["PatientID"], "PatientName": "Jurgen^Schmit"}

    with associated(
        hub, [WORKLIST], ext_neg=[extended_negotiation(WORKLIST, 1, 1, 1, 1)]
    ) as association:
        assert association.acceptor.sop_class_extended[WORKLIST] == bytes([1, 1, 1, 0])
    assert len(worklist(hub, flags=(1, 1, 1), **keys)) == 1
    assert worklist(hub, flags=(1, 1, 0), **keys) == []


def test_a_cancel_ends_the_worklist_and_an_invalid_date_is_named_in_the_error(hub):
    patient = unique_number()
    place_orders(hub, *(order(PatientID=patient) for _ in range(300)))
    request = C_FIND()
    request.MessageID, request.Priority, request.AffectedSOPClassUID = 5, 0, WORKLIST
    request.Identifier = BytesIO(encoded(dataset(PatientID=patient), EXPLICIT))

    with RawAssociation(hub, [(WORKLIST, [EXPLICIT])]) as wire:
        wire.send(*wire.pdus(C_FIND_RQ(), request), *wire.cancel_pdus(5))
        statuses = [wire.message().command_set.Status]
        while statuses[-1] == 0xFF00:
            statuses.append(wire.message().command_set.Status)
        wire.send(*wire.pdus(C_FIND_RQ(), request))
        assert wire.message().command_set.Status == 0xFF00  # The SCU then disconnects.

    assert statuses[-1] == 0xFE00 and len(statuses) < 300
    assert len(worklist(hub, PatientID=patient)) == 300
    ((final, _),) = workflow.find_responses(hub, dataset(**{STEP_SEQUENCE: [{DATE: "2026"}]}))
    assert final.Status == 0xA900 and DATE in final.ErrorComment


@pytest.mark.parametrize(
    ("name", "calling", "asked_in", "sent_in", "sent"),
    [
        ("Müller^Jörg", "ANY", None, "ISO_IR 100", None),
        ("Müller^Jörg", "ANY", "ISO_IR 192", "ISO_IR 192", None),
        ("Иванов^Пётр", "ANY", "ISO_IR 100", "ISO_IR 144", None),
        ("Yamada^Tarou=山田^太郎", "ANY", None, ["", "ISO 2022 IR 87"], None),
        ("Nguyễn^Thị", "ANY", "ISO_IR 100", "ISO_IR 192", None),
        ("王^小东", "CHINESE", None, "GB18030", None),
        ("Wałęsa^Józef", "LATIN", "ISO_IR 192", "ISO_IR 100", "Walesa^Józef"),
        ("Yamada^Tarou=山田^太郎", "LATIN", None, "ISO_IR 100", "Yamada^Tarou"),
    ],
)
def test_a_name_is_sent_in_a_character_set_that_the_device_reads(
    hub, name, calling, asked_in, sent_in, sent
):
    (placed,) = place_orders(hub, order(PatientName=name))
    keys = {"SpecificCharacterSet": asked_in} if asked_in else {}

    (item,) = worklist(hub, calling=calling, PatientID=placed["PatientID"], PatientName="", **keys)

    assert (item.SpecificCharacterSet, item.PatientName) == (sent_in, sent or name)
    warnings = [line for line in hub.log.splitlines() if "does not fit" in line]
    assert any(placed["StudyInstanceUID"] in line for line in warnings) == bool(sent)


def test_an_id_is_never_transliterated(hub):
    (placed,) = place_orders(hub, order(PatientID=f"Ж{unique_number()}"))

    (item,) = worklist(
        hub, calling="LATIN", AccessionNumber=placed["AccessionNumber"], PatientID=""
    )

    assert item.PatientID == placed["PatientID"]


def test_a_peers_worklist_filter_and_limit_are_applied(hub):
    patient = unique_number()
    orders = [order(PatientID=patient, Modality="MG", **{TIME: f"1{n}00"}) for n in range(3)]
    place_orders(hub, order(PatientID=patient, **{TIME: "0800"}), *orders)

    found = worklist(hub, calling="CHOOSY", PatientID=patient, AccessionNumber="")

    assert accessions(found) == [each["AccessionNumber"] for each in orders[:2]]
    assert "cut short" in hub.log
    assert worklist(hub, {"Modality": "CT"}, calling="CHOOSY", PatientID=patient) == []


def test_rules_give_a_station_to_an_order_that_has_none(hub):
    placed = place_orders(
        hub,
        order(Modality=None, CodeValue="PETCT1"),
        order(Modality="CR", CurrentPatientLocation="ICU^4^B"),
        order(Modality="CR"),
        order(Modality="CR", **{STATION: "OWN"}),
        order(Modality="US"),
    )

    assert [each.get(STATION) for each in placed] == ["PET1", "MOBILE", "ROOM1\\ROOM2", "OWN", None]
    assert (placed[0]["Modality"], placed[1]["ScheduledStationName"]) == ("PT", "Mobile")


def test_the_commands_add_import_list_and_cancel(hub, tmp_path):
    patient, (a, b, c) = unique_number(), (unique_number() for _ in "abc")
    table = tmp_path / "orders.csv"
    rows = [
        f"{patient};Müller^Jörg;{n};ct;{day}" for n, day in ((a, "2026-04-05"), (b, "03/04/2026"))
    ]
    table.write_text(
        "\n".join([f"patient id;PatientName;AccessionNumber;Modality;{DATE}", *rows]), "cp1252"
    )

    refused = hub.cli("orders", "import", table)
    assert refused.returncode == 2 and order_states(hub, PatientID=patient) == []
    assert f"row 3, column {DATE}" in refused.stderr and "--date-order dmy" in refused.stderr

    (again := tmp_path / "again.json").write_text(
        json.dumps(order(PatientID=patient, AccessionNumber=a))
    )
    assert "2 new" in hub.cli("orders", "import", again, table, "--date-order", "dmy").stdout
    assert hub.cli("orders", "cancel", a).returncode == 0
    assert "0 new, 0 changed" in hub.cli("orders", "import", table, "--date-order", "dmy").stdout
    added = hub.cli(
        "orders",
        "add",
        f"PatientID={patient}",
        "PatientName=X",
        "Modality=US",
        f"AccessionNumber={c}",
    )
    assert added.returncode == 0, added.stderr

    listed = json.loads(hub.cli("orders", "list", f"PatientID={patient}", "--json").stdout)
    assert {each["attributes"]["AccessionNumber"] for each in listed} == {b, c}
    found = hub.cli("find", "--worklist", hub.address, f"PatientID={patient}", "Modality=CT").stdout
    assert "Müller^Jörg" in found and "20260403" in found and "Found 1 scheduled step." in found


def test_a_polled_worklist_follows_its_scp_and_survives_its_outage(hub, tmp_path):
    provider, patient = workflow.Wlmscpfs(tmp_path / "OLDRIS"), unique_number()
    rich = {
        "PatientName": "Иванов^Иван",
        "SpecificCharacterSet": "ISO_IR 144",
        "Allergies": "Iodine",
    }
    orders = {"a": order(PatientID=patient, **rich), "b": order(PatientID=patient)}
    for name, each in orders.items():
        workflow.write_worklist_file(provider.folder / f"{name}.wl", each)

    def polled():
        (found,) = hub.worklist.call("worklist/upstream")
        return found

    with provider:
        assert "Found 2 scheduled steps." in hub.cli("find", "--worklist", provider.address).stdout
        entry = {"peer": "OLDRIS", "interval": 0.2, "character_set": "ISO_IR 144"}
        address = {"host": provider.host, "port": provider.port}
        hub.reconfigure({"peers": {"OLDRIS": address}, "worklist": {"upstream": [entry]}})
        wait_until(lambda: order_states(hub, PatientID=patient) == ["scheduled"] * 2)
        (provider.folder / "b.wl").rename(tmp_path / "b.wl")
        wait_until(lambda: order_states(hub, PatientID=patient) == ["scheduled", "withdrawn"])

    wait_until(lambda: "Cannot reach" in polled()["reason"])
    (item,) = worklist(hub, PatientID=patient, PatientName="", Allergies="")
    assert (item.PatientName, item.Allergies) == ("Иванов^Иван", "Iodine")

    (tmp_path / "b.wl").rename(provider.folder / "b.wl")
    workflow.n_set(
        hub, workflow.n_create(hub, workflow.mpps_start(orders["a"])), workflow.mpps_end()
    )
    with provider:
        wait_until(lambda: order_states(hub, PatientID=patient) == ["completed", "scheduled"])
        assert polled()["orders"] == 2
    hub.reconfigure({"worklist": {"upstream": []}})
