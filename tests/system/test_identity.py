"""These tests check that ADT, merges and corrections never give one person's data to another."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import peers, workflow
from tests.support.http_api import call_single, error_message, post
from tests.support.instances import decoded, study
from tests.support.patient_identity import ANN, BO, owner, send_adt, stored
from tests.support.peers import EXPLICIT
from tests.support.processes import free_port, wait_until
from tests.support.workflow import unique_number


@pytest.fixture(scope="module")
def hub(start_shared_hub, mode):
    settings = {"hl7": {"port": free_port()}, "peers": {"CT_NORTH": {"issuer": "NORTH"}}}
    return start_shared_hub(settings, mode, ["worklist", "console"])


def ordered_exam(hub, person=ANN):
    """Store an image for an order. The order names an issuer, and the image does not."""
    values = {"IssuerOfPatientID": "NORTH", "PatientName": person[0], "PatientBirthDate": person[1]}
    (order,) = workflow.place_orders(hub, workflow.order(**values))
    return stored(
        hub, person, **{k: order[k] for k in ("PatientID", "StudyInstanceUID", "AccessionNumber")}
    )


def wait_for_adt(hub):
    """Wait for earlier ADT messages, by sending one more. They are applied in order."""
    marker = stored(hub)
    send_adt(hub, marker.PatientID, ("Marker", ANN[1]))
    wait_until(lambda: owner(hub, marker)[1] == "Marker")


def owner_of_order(hub, image):
    (order,) = hub.worklist.call(
        "worklist/orders", {"keys": {"AccessionNumber": image.AccessionNumber}}
    )
    return order["attributes"]["PatientID"], order["attributes"]["PatientName"]


def reviews_of(hub, image):
    listed = hub.worklist.call("worklist/reviews")
    return [each for each in listed if image.StudyInstanceUID in each["studies"]]


def fetched(hub, image):
    _, (received,) = peers.get(hub, "IMAGE", SOPInstanceUID=image.SOPInstanceUID)
    return decoded(received.data, EXPLICIT)


def correct(hub, route, **request):
    *_, ended = hub.storage.call(f"storage/{route}", request)
    assert ended["state"] in ("applied", "undone")
    return ended


@pytest.mark.parametrize("issuer_from", ["order", "peer"])
def test_another_issuers_patient_with_the_same_id_changes_nothing(hub, issuer_from):
    image = ordered_exam(hub) if issuer_from == "order" else stored(hub, calling="CT_NORTH")
    south = f"{image.PatientID}^^^SOUTH"

    send_adt(hub, south, BO)
    send_adt(hub, south, (BO[0], ANN[1]))
    send_adt(hub, south, BO, mrg_1=f"{unique_number()}^^^SOUTH")
    send_adt(hub, f"{unique_number()}^^^SOUTH", BO, mrg_1=south)
    wait_for_adt(hub)

    assert (owner(hub, image), reviews_of(hub, image)) == ((image.PatientID, ANN[0]), [])
    send_adt(hub, f"{image.PatientID}^^^NORTH", ("Oak^Ann", ANN[1]))
    wait_until(lambda: owner(hub, image)[1] == "Oak^Ann")


@pytest.mark.parametrize("decision", ["accept", "dismiss"])
def test_a_change_of_both_name_and_birth_date_waits_for_one_decision(hub, decision):
    image = ordered_exam(hub)
    before = image.PatientID, ANN[0]

    for _ in range(2):
        send_adt(hub, f"{image.PatientID}^^^NORTH", BO)
    wait_for_adt(hub)

    assert owner(hub, image) == owner_of_order(hub, image) == before
    (review,) = reviews_of(hub, image)
    assert len(review["orders"]) == 1 and BO[0] in hub.cli("reviews").stdout
    listed = hub.console.call("console/overview")[0]["attention"]
    (item,) = (each for each in listed if each["review"] == review["id"])
    assert "Ash" not in json.dumps(item)

    assert hub.cli("reviews", decision, review["id"]).returncode == 0
    send_adt(hub, f"{image.PatientID}^^^NORTH", BO)
    wait_for_adt(hub)

    after = (image.PatientID, BO[0]) if decision == "accept" else before
    assert (owner(hub, image), owner_of_order(hub, image), reviews_of(hub, image)) == (
        after,
        after,
        [],
    )


def test_a_merge_of_a_stranger_whose_issuer_is_unknown_is_held(hub):
    image, survivor = stored(hub), unique_number()

    send_adt(hub, f"{survivor}^^^SOUTH", BO, mrg_1=f"{image.PatientID}^^^SOUTH")

    (review,) = wait_until(lambda: reviews_of(hub, image))
    assert review["is_merge"] and owner(hub, image) == (image.PatientID, ANN[0])
    hub.cli("reviews", "accept", review["id"])
    wait_until(lambda: owner(hub, image) == (survivor, BO[0]))


def test_two_opposite_merges_at_once_never_swap_the_patients(hub):
    a, b = study(40, PatientName=ANN[0]), study(1, PatientName=BO[0])
    peers.store_ok(hub, *a, *b)

    def merge(source, survivor):
        request = {"patient_id": source[0].PatientID, "into": survivor[0].PatientID}
        return post(hub, "storage/merge-patients", **request).status_code

    with ThreadPoolExecutor() as pool:
        statuses = sorted(pool.map(merge, (a, b), (b, a)))

    assert statuses == [200, 400]
    assert owner(hub, a[0]) == owner(hub, b[0])


@pytest.mark.parametrize("means", ["hand", "ADT", "hand, and then ADT"])
def test_a_merge_follows_the_chain_of_those_before_it(hub, means):
    x, y, z = (stored(hub, (name, ANN[1])) for name in "XYZ")

    for source, survivor, way in (y, z, means.split(",")[0]), (x, y, means.split()[-1]):
        if way == "ADT":
            send_adt(hub, survivor.PatientID, (survivor.PatientName, ANN[1]), source.PatientID)
        else:
            correct(hub, "merge-patients", patient_id=source.PatientID, into=survivor.PatientID)

    wait_until(lambda: [owner(hub, each) for each in (x, y, z)] == [(z.PatientID, "Z")] * 3)


def test_an_exam_with_no_patient_id_can_be_given_one_but_not_another_persons(hub):
    image, other, new_id = stored(hub, PatientID=""), stored(hub, BO), unique_number()
    request = {"study": image.StudyInstanceUID}

    refusal = error_message(
        hub, "storage/correct-attributes", **request, values={"PatientID": other.PatientID}
    )
    correct(hub, "correct-attributes", **request, values={"PatientID": new_id})

    assert "another name and birth date" in refusal
    got = fetched(hub, image)
    assert (got.PatientID, got.PatientName, got.PatientBirthDate) == (new_id, *ANN)


def test_study_and_series_attributes_are_corrected_with_the_age_and_can_be_undone(hub):
    plain = stored(hub, PatientAge="076Y", Laterality="L", PatientPosition="HFS")
    same = {k: plain.get(k) for k in ("PatientID", "StudyInstanceUID")}
    per_image = stored(hub, ImageLaterality="L", **same)
    values = "StudyDate=20201231", "AccessionNumber=A17", "Laterality=R", "BodyPartExamined=KNEE"

    result = hub.cli("correct", "attributes", "--study", plain.StudyInstanceUID, *values)
    position = correct(
        hub, "correct-attributes", series=plain.SeriesInstanceUID, values={"PatientPosition": "FFS"}
    )

    assert "PatientAge: 076Y -> 070Y" in result.stdout
    first, second = fetched(hub, plain), fetched(hub, per_image)
    assert (first.PatientAge, first.Laterality, first.PatientPosition) == ("070Y", "R", "FFS")
    assert (second.ImageLaterality, second.get("Laterality"), second.get("PatientPosition")) == (
        "R",
        None,
        None,
    )
    found = peers.find(hub, "SERIES", AccessionNumber="A17", BodyPartExamined="KNEE", **same)
    assert len(found) == 2
    correct(hub, "undo-correction", id=position["id"])
    assert fetched(hub, plain).PatientPosition == "HFS"


@pytest.mark.parametrize(
    ("level", "values", "reason"),
    [
        ("study", {"StudyDate": "2020-12-31"}, "YYYYMMDD"),
        ("study", {"Laterality": "left"}, "one of L, R"),
        ("study", {"PatientName": "Other"}, "Correct the patient"),
        ("study", {"StudyInstanceUID": "1.2"}, "cannot be set here"),
        ("series", {"AccessionNumber": "1"}, "whole study"),
    ],
)
def test_a_wrong_attribute_is_refused(hub, level, values, reason):
    image = stored(hub)
    named = {level: image.get(f"{level.title()}InstanceUID")}

    assert reason in error_message(hub, "storage/correct-attributes", **named, values=values)


def test_a_rejected_study_is_found_by_name_and_restored(hub):
    peers.store_ok(hub, *(images := study(3, PatientName=(name := f"Gone{unique_number()}^Greta"))))
    uid = images[0].StudyInstanceUID
    correct(hub, "reject", instances=[images[0].SOPInstanceUID])
    correct(hub, "reject", study=uid, reason="Blurred")

    found = call_single(hub, "storage/rejected", text=name.lower().replace("^", " "))
    assert (found["study"], found["instances"], found["reason"]) == (uid, 3, "Blurred")
    assert hub.cli("correct", "restore", uid).returncode == 0

    assert len(peers.find(hub, "IMAGE", StudyInstanceUID=uid)) == 3
    assert uid not in hub.cli("correct", "rejected").stdout
