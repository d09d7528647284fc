"""These tests check the hub against the conformance statements of the five devices."""

import json
from pathlib import Path

import pytest

from tests.support import peers
from tests.support.instances import dataset, instance
from tests.support.peers import BIG_ENDIAN, EXPLICIT, IMPLICIT, RawAssociation

DEVICES = json.loads((Path(__file__).parents[1] / "data" / "devices.json").read_text())
HANGING_PROTOCOL = "1.2.840.10008.5.1.4.38.1"
# The Veradius statement gives none for storage; these are the syntaxes of its other services.
UNSTATED = [IMPLICIT, EXPLICIT, BIG_ENDIAN]
VALUES = {
    "IssuerOfPatientID": "HOSPITAL",
    "PatientBirthDate": "19700101",
    "PatientBirthTime": "0830",
    "PatientSex": "O",
    "OtherPatientIDs": "OLD1",
    "MilitaryRank": "Captain",
    "ReferringPhysicianName": "Referrer^A",
    "StudyDescription": "Study",
    "SeriesDate": "20260102",
    "SeriesTime": "1016",
    "SeriesDescription": "Series",
    "InstitutionName": "Hospital",
    "StationName": "ROOM1",
    "BodyPartExamined": "HIP",
    "ProtocolName": "Protocol",
    "PerformingPhysicianName": "Performer^B",
    "PerformedProcedureStepID": "PPS1",
    "PerformedProcedureStepStartDate": "20260102",
    "PerformedProcedureStepStartTime": "1015",
    "ContentDate": "20260102",
    "ContentTime": "1017",
    "RequestAttributesSequence": [{"RequestedProcedureID": "P1", "ScheduledProcedureStepID": "S1"}],
}


def contexts(groups):
    return [(each, group["syntaxes"] or UNSTATED) for group in groups for each in group["classes"]]


def having(feature):
    return [name for name, device in DEVICES.items() if feature(device)]


@pytest.mark.parametrize("name", DEVICES)
def test_every_class_is_accepted_in_every_syntax_that_the_device_proposes(embedded, name):
    proposed = contexts(g for groups in DEVICES[name]["proposes"].values() for g in groups)
    pairs = [(each, syntax) for each, syntaxes in proposed for syntax in syntaxes]

    with RawAssociation(embedded, proposed) as wire:
        assert {each for each, _ in wire.accepted} == {each for each, _ in proposed}
    for start in range(0, len(pairs), 128):  # as PETsyngo proposes them
        some = pairs[start : start + 128]
        with RawAssociation(embedded, [(each, [syntax]) for each, syntax in some]) as wire:
            assert set(wire.accepted) == set(some)


@pytest.mark.parametrize("name", having(lambda device: "storage" in device["proposes"]))
def test_one_instance_of_each_class_is_stored_as_the_device_sends_it(embedded, name):
    device = DEVICES[name]
    options = {"max_pdu": device["max_pdu"], "items": [peers.window(0, 0)] * device["pipelines"]}

    with RawAssociation(embedded, contexts(device["proposes"]["storage"]), **options) as wire:
        images = [instance(syntax, SOPClassUID=each) for each, syntax in wire.accepted]
        statuses = [wire.store(each, max_pdu=device["max_pdu"]).Status for each in images]

    assert set(statuses) == {0}
    wanted = [each.SOPInstanceUID for each in images if each.SOPClassUID != HANGING_PROTOCOL]
    assert len(peers.find(embedded, "IMAGE", SOPInstanceUID=wanted)) == len(wanted)


@pytest.mark.parametrize("name", having(lambda device: device["query"]))
def test_every_query_key_of_the_device_is_returned_and_can_be_matched(hub, name):
    image, above = instance(**VALUES), {}
    peers.store_ok(hub, image)
    expected = image.copy()
    expected.ModalitiesInStudy = "CT"

    for level, paths in DEVICES[name]["query"]["levels"].items():
        keywords = {path.split(".")[0] for path in paths} - {"SpecificCharacterSet"}
        values = {k: 1 if k.startswith("NumberOf") else expected[k].value for k in keywords}
        model = peers.sop_class.PatientRootQueryRetrieveInformationModelFind
        above |= {"PatientID": image.PatientID}
        for keys in (dict.fromkeys(values), values):
            (status, match), _ = peers.find_responses(hub, level, model, **keys | above)

            assert status.Status == 0xFF00
            assert {k: match[k] for k in values} == {e.keyword: e for e in dataset(**values)}


@pytest.mark.parametrize("name", having(lambda device: device["accepts_storage"]))
def test_a_move_reaches_the_device_in_a_syntax_that_it_accepts(embedded, name):
    accepts = contexts(DEVICES[name]["accepts_storage"])
    images = [instance(BIG_ENDIAN, SOPClassUID=each) for each, _ in accepts]
    peers.store_ok(embedded, *images)
    port = embedded.settings["peers"]["VIEWER"]["port"]

    with peers.StorageScp(port=port, accepts=accepts, max_pdu=DEVICES[name]["max_pdu"]) as device:
        uids = [each.SOPInstanceUID for each in images]
        *_, (final, _) = peers.move(embedded, "VIEWER", "IMAGE", SOPInstanceUID=uids)

    assert (final.Status, final.NumberOfCompletedSuboperations) == (0, len(images))
    assert sorted(each.uid for each in device.received) == sorted(uids)
