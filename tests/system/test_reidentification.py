"""Send studies to de-identified peers, and check what becomes of the results that return."""

import copy
import time

import highdicom as hd
import pytest
import time_machine
from pydantic import ValidationError
from pydicom.sr.codedict import codes

from dimsehub.errors import UsageError
from dimsehub.settings import Peer
from tests.support.ai_service import (
    ct_series,
    derived_image,
    presentation_state,
    report,
    segmentation,
    values_of,
)
from tests.support.holding_rig import holding_rig
from tests.support.instances import data_set_bytes, dataset, encoded, new_uid
from tests.support.processes import wait_until

IDENTITY = (
    *("PatientID", "PatientName", "PatientBirthDate", "PatientSex", "AccessionNumber"),
    *("StudyInstanceUID", "StudyDate", "StudyTime", "StudyID", "ReferringPhysicianName"),
)


@pytest.fixture(scope="module")
def shared_rig(tmp_path_factory):
    with holding_rig(tmp_path_factory.mktemp("rig")) as rig:
        yield rig


@pytest.fixture
def rig(shared_rig):
    shared_rig.reset()
    return shared_rig


def identity(image):
    return {keyword: str(image.get(keyword)) for keyword in IDENTITY}


def assert_held(rig, result, cause):
    assert rig.only_hold().cause == cause
    assert rig.shown(result) is None and not rig.at_pacs(result)


@pytest.mark.parametrize("make_result", [segmentation, report, presentation_state])
def test_a_result_reaches_the_pacs_as_if_it_were_made_from_the_originals(rig, make_result):
    images = ct_series()
    result = make_result(rig.sent_to_ai(images))
    assert result.PatientID.startswith("ANON")

    rig.receive(result, sender="AI")

    (filed,) = rig.at_pacs(result)
    expected = make_result(images)
    assert identity(filed) == identity(images[0])
    for keyword in (
        *("ReferencedSOPInstanceUID", "FrameOfReferenceUID", "ReferencedFrameOfReferenceUID"),
        *("StudyInstanceUID", "PatientIdentityRemoved", "DeidentificationMethod"),
    ):
        assert values_of(filed, keyword) == values_of(expected, keyword)
    series_uids = {result.SeriesInstanceUID, images[0].SeriesInstanceUID}
    assert values_of(filed, "SeriesInstanceUID") == series_uids
    assert filed.get("PixelData") == result.get("PixelData")
    assert encoded(result) in map(data_set_bytes, rig.paths_of(result))
    earlier = filed.OriginalAttributesSequence[0].ModifiedAttributesSequence[0]
    assert earlier.StudyInstanceUID == result.StudyInstanceUID
    (trip,) = rig.call("round-trips", study=images[0].StudyInstanceUID)
    assert (trip.state, trip.results, trip.pseudonym) == ("returned", 1, result.PatientID)


def test_shifted_dates_and_nested_numbers_are_restored_but_the_results_own_dates_stay(rig):
    images = ct_series()
    sent = rig.sent_to_ai(images)
    shifted = f"{sent[0].AcquisitionDate}101500"
    acquired = hd.sr.DateTimeContentItem(codes.DCM.DatetimeStarted, shifted, "CONTAINS")
    request = dataset(StudyInstanceUID=sent[0].StudyInstanceUID, AccessionNumber="")
    result = report(sent, items=[acquired], requested_procedures=[request])
    result.private_block(0x0041, "AI", create=True).add_new(1, "UI", sent[1].SOPInstanceUID)

    rig.receive(result, sender="AI")

    filed = rig.shown(result)
    assert shifted != "20260101101500" and values_of(filed, "DateTime") == {"20260101101500"}
    assert filed.ContentDate == str(result.ContentDate)
    assert values_of(filed, "AccessionNumber") == {images[0].AccessionNumber}
    assert filed.private_block(0x0041, "AI")[1].value == images[1].SOPInstanceUID


@pytest.mark.parametrize(
    "profile", ["basic", "high", "low", {"retain": ["uids"]}, {"keep": ["PatientID"]}]
)
def test_every_profile_makes_the_trip(rig, profile):
    rig.configure(
        rig.defaults
        | {"peers": rig.pacs.as_peer() | rig.ai.as_peer(deidentify=profile, reidentify=True)}
    )
    images = ct_series(1)
    result = derived_image(rig.sent_to_ai(images)[0])

    rig.receive(result, *ct_series(1), sender="AI")

    filed = rig.shown(result)
    assert identity(filed) == identity(images[0])
    assert values_of(filed, "ReferencedSOPInstanceUID") == {images[0].SOPInstanceUID}
    assert rig.only_hold().cause == "no match"


def test_a_result_in_a_study_of_its_own_joins_the_study_that_it_refers_to(rig):
    images = ct_series(1)
    result = derived_image(rig.sent_to_ai(images)[0], StudyInstanceUID=new_uid())

    rig.receive(result, sender="AI")

    assert identity(rig.shown(result)) == identity(images[0])


def test_a_result_may_refer_to_a_prior_of_the_same_patient_only(rig):
    images, stranger = ct_series(1), ct_series(1)
    prior = ct_series(1, PatientID=images[0].PatientID)
    sent, sent_prior, sent_stranger = map(rig.sent_to_ai, (images, prior, stranger))
    comparison, mixed = report(sent + sent_prior), report(sent + sent_stranger)

    rig.receive(comparison, mixed, sender="AI")

    originals = {images[0].SOPInstanceUID, prior[0].SOPInstanceUID}
    assert values_of(rig.shown(comparison), "ReferencedSOPInstanceUID") == originals
    assert_held(rig, mixed, "several patients")


@pytest.mark.parametrize("keyword", ["PatientID", "PatientName", "ImageComments"])
def test_a_result_with_another_patients_pseudonym_is_held(rig, keyword):
    (sent,), (other,) = rig.sent_to_ai(ct_series(1)), rig.sent_to_ai(ct_series(1))
    result = derived_image(sent, **{keyword: other.PatientID})

    rig.receive(result, sender="AI")

    assert_held(rig, result, "several patients")


def test_patients_who_share_a_study_uid_each_get_their_own_result(rig):
    first = ct_series(1)
    second = ct_series(1, StudyInstanceUID=first[0].StudyInstanceUID, PatientName="Other^Olga")
    results = [derived_image(rig.sent_to_ai(each)[0]) for each in (first, second)]

    rig.receive(*results, sender="AI")

    assert [identity(rig.shown(each)) for each in results] == list(map(identity, first + second))


@pytest.mark.parametrize("sender", ["AI2", "STRANGER"])
def test_a_result_from_another_sender_is_held_until_a_person_assigns_it(rig, sender):
    images = ct_series()
    result = segmentation(rig.sent_to_ai(images))
    study_uid = images[0].StudyInstanceUID
    rig.receive(result, sender=sender)
    assert_held(rig, result, "other sender")
    assert rig.only_hold().study == study_uid
    assert rig.resolve("retry").held
    with pytest.raises(UsageError, match="with that Patient ID"):
        rig.resolve("assign", study=study_uid, patient_id="somebody else")

    outcome = rig.resolve("assign", study=study_uid, patient_id=images[0].PatientID)

    (filed,) = rig.at_pacs(result)
    assert outcome.resolved == 1 and identity(filed) == identity(images[0])
    assert values_of(filed, "ReferencedSOPInstanceUID") == {each.SOPInstanceUID for each in images}


def test_a_retry_succeeds_once_the_sender_is_known_as_the_peer(rig):
    images = ct_series(1)
    result = derived_image(rig.sent_to_ai(images)[0])
    rig.receive(result, sender="AI_OUT")
    rig.change_settings(peers={"AI": {"calls_as": ["AI_OUT"]}})

    rig.resolve("retry")

    assert identity(rig.shown(result)) == identity(images[0])


def test_a_returned_image_never_replaces_its_original(rig):
    rig.change_settings(peers={"AI": {"deidentify": {"retain": ["uids"]}}})
    images = ct_series(1)

    rig.receive(*rig.sent_to_ai(images), sender="AI")

    assert rig.only_hold().cause == "returned image"
    with pytest.raises(UsageError, match="does not apply"):
        rig.resolve("release")
    assert encoded(rig.shown(images[0])) == encoded(images[0])


def test_a_result_is_not_routed_to_an_ai_service_even_when_the_pacs_returns_it(rig):
    result = derived_image(rig.sent_to_ai(ct_series(1))[0])
    rig.change_settings(routes=[{"to": ["PACS", "AI", "AI2"]}])
    before = [rig.call("jobs", queue=peer) for peer in ("AI", "AI2")]

    rig.receive(result, sender="AI")
    returned = rig.at_pacs(result)[0]
    returned.ImageComments = "The PACS has touched it."
    rig.receive(returned, sender="PACS")

    assert [rig.call("jobs", queue=peer) for peer in ("AI", "AI2")] == before


def test_a_result_follows_a_merge_and_its_undo(rig):
    images, survivor = ct_series(1), ct_series(1, PatientName="Survivor^Sam")
    result = derived_image(rig.sent_to_ai(images)[0])
    rig.receive(*survivor)
    *_, merge = rig.call(
        "merge-patients", patient_id=images[0].PatientID, into=survivor[0].PatientID
    )

    rig.receive(result, sender="AI")

    assert [each.PatientName for each in rig.at_pacs(result)] == ["Survivor^Sam"]
    rig.call("undo-correction", id=merge.id)
    assert identity(rig.shown(result)) == identity(images[0])


def test_a_result_follows_its_series_to_another_patient_and_is_held_if_it_spans_both(rig):
    staying, other = ct_series(1), ct_series(1, PatientName="Other^Olga")
    same_study = {keyword: staying[0].get(keyword) for keyword in IDENTITY}
    moving = ct_series(1, **same_study)
    sent = rig.sent_to_ai(staying + moving)
    rig.receive(*other)
    rig.call("move-series", series=moving[0].SeriesInstanceUID, to_study=other[0].StudyInstanceUID)
    of_moved, of_both = derived_image(sent[1]), report(sent)

    rig.receive(of_moved, of_both, sender="AI")

    assert identity(rig.shown(of_moved)) == identity(other[0])
    assert_held(rig, of_both, "source changed")


def test_a_result_is_held_if_its_source_uid_now_belongs_to_another_patient(rig):
    images = ct_series(1)
    result = derived_image(rig.sent_to_ai(images)[0])
    rig.receive(*ct_series(1, SOPInstanceUID=images[0].SOPInstanceUID, PatientName="Other^Olga"))
    rig.call("resolve-conflict", id=rig.call("conflicts")[0].id, resolution="replace")

    rig.receive(result, sender="AI")

    assert_held(rig, result, "source changed")


@pytest.mark.parametrize(
    ("route", "more", "cause"),
    [("reject", {}, "source changed"), ("delete-study", {"force": True}, "no match")],
)
def test_a_result_of_a_study_that_a_person_has_removed_is_held(rig, route, more, cause):
    images = ct_series(1)
    result = derived_image(rig.sent_to_ai(images)[0])
    rig.call(route, study=images[0].StudyInstanceUID, **more)

    rig.receive(result, sender="AI")

    assert_held(rig, result, cause)


def test_a_result_gets_the_last_identity_of_a_study_that_retention_has_deleted(rig):
    images = ct_series(1)
    result = derived_image(rig.sent_to_ai(images)[0])
    values = {"PatientName": "Miller^George"}
    rig.call("correct-patient", patient_id=images[0].PatientID, values=values, resend=True)
    rig.settle()
    rig.delete_by_retention()
    assert rig.shown(images[0]) is None

    rig.receive(result, sender="AI")

    assert identity(rig.shown(result)) == identity(images[0]) | values


def test_a_result_is_held_if_its_patient_was_merged_after_retention(rig):
    images = ct_series(1)
    result = derived_image(rig.sent_to_ai(images)[0])
    rig.delete_by_retention()
    later, survivor = ct_series(1, PatientID=images[0].PatientID), ct_series(1)
    rig.receive(*later, *survivor)
    rig.call("merge-patients", patient_id=images[0].PatientID, into=survivor[0].PatientID)

    rig.receive(result, sender="AI")

    assert_held(rig, result, "source changed")


def test_a_held_result_survives_retention_restarts_and_a_rebuild(rig, tmp_path):
    images, (unknown,) = ct_series(1), ct_series(1, PatientID="ANONAAAABBBBCCCC")
    rig.receive(unknown, sender="AI")
    rig.delete_by_retention()
    result = report(rig.sent_to_ai(images))
    rig.receive(result, sender="AI")

    rig.restart()
    rig.call("reindex")

    assert_held(rig, unknown, "no match")
    assert [item.hold for item in rig.call("attention") if item.hold] == [rig.only_hold().id]
    request = {"sop_instance_uids": [unknown.SOPInstanceUID], "archive": "PACS", "read_back": True}
    (found,) = [each for page in rig.call("check", **request) for each in page.found]
    assert (found.is_intact, found.at_archive) == (True, "queued")
    with rig.rebuilt(tmp_path) as rebuilt:
        assert rebuilt.call("holds") == rig.call("holds") and rebuilt.shown(unknown) is None
        assert rebuilt.shown(result) == rig.shown(result)


def test_release_keeps_the_pseudonym_and_discard_leaves_no_file(rig):
    (released,), (discarded,) = ct_series(1), ct_series(1)

    rig.receive(released, sender="AI")
    rig.resolve("release")
    rig.receive(discarded, copy.deepcopy(discarded), sender="AI")
    paths = rig.paths_of(discarded)
    assert rig.resolve("discard").resolved == len(paths) == 2

    assert [encoded(each) for each in rig.at_pacs(released)] == [encoded(released)]
    assert not any(any(rig.folder.glob(f"blobs/**/{path.stem}.*")) for path in paths)
    assert rig.call("holds") == []


def test_cancelling_the_job_holds_its_instances(rig):
    result = derived_image(rig.sent_to_ai(ct_series(1))[0])
    rig.receive(derived_image(result), sender="AI")  # the queue exists from now on
    rig.call("pause-queue", queue="INCOMING", is_paused=True)
    rig.store(result, "AI")
    (job,) = wait_until(lambda: rig.call("jobs", queue="INCOMING", states=["queued"]))

    rig.call("cancel-job", id=job.id)
    rig.call("pause-queue", queue="INCOMING", is_paused=False)

    assert_held(rig, result, "cancelled")
    rig.call("retry-job", id=job.id)
    assert rig.shown(result)


def test_an_overdue_result_needs_attention_and_an_old_trip_expires(rig):
    images = ct_series(1)
    (sent,) = rig.sent_to_ai(images)
    study_uid = images[0].StudyInstanceUID

    def overdue_items():
        items = rig.call("attention")
        return [each for each in items if (each.kind, each.study) == ("result", study_uid)]

    assert not overdue_items()
    with time_machine.travel(time.time() + 3601):
        (item,) = overdue_items()
        rig.call(item.remedies[0].route, **item.remedies[0].question)
        assert not overdue_items()
    rig.change_settings(peers={"AI": {"reidentify_days": 1e-9}})
    rig.restart()
    wait_until(lambda: not rig.call("round-trips", study=study_uid))
    rig.receive(result := derived_image(sent), sender="AI")

    assert_held(rig, result, "no match")
    rig.resolve("assign", study=study_uid, patient_id=images[0].PatientID)
    assert values_of(rig.shown(result), "ReferencedSOPInstanceUID") == {images[0].SOPInstanceUID}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "needs `deidentify`"),
        ({"deidentify": "basic", "lossy_quality": 90}, "lossy copy"),
        ({"deidentify": "basic", "rules_out": [{"set": "PatientID", "to": "X"}]}, "PatientID"),
    ],
)
def test_settings_with_which_no_result_could_be_matched_are_refused(settings, message):
    with pytest.raises(ValidationError, match=message):
        Peer.model_validate({"reidentify": True, **settings})
