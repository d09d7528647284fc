"""Combine held instances and results with conflicts, deletions, undos, hooks and rebuilds."""

import pytest
from pydicom.dataset import Dataset

from dimsehub.dicom.limits import DEFAULT_LIMITS
from tests.support.ai_service import ct_series, derived_image
from tests.support.holding_rig import holding_rig
from tests.support.instances import data_set_bytes, encoded
from tests.support.processes import wait_until


@pytest.fixture(scope="module")
def shared_rig(tmp_path_factory):
    with holding_rig(tmp_path_factory.mktemp("rig")) as rig:
        yield rig


@pytest.fixture
def rig(shared_rig):
    shared_rig.reset()
    return shared_rig


def instance_hook(folder, statement):
    path = folder / "site_hook.py"
    path.write_text(f"def check(dataset, context): {statement}")
    return {"check": {"on": "instance", "file": path}}


@pytest.mark.parametrize("is_by_hand", [False, True])
def test_a_result_stays_held_when_the_copy_that_replaced_its_source_is_deleted(rig, is_by_hand):
    (image,) = ct_series(1)
    result = derived_image(rig.sent_to_ai([image])[0])
    uids = {each.keyword: each.value for each in image if each.VR == "UI"}
    rig.receive(*ct_series(1, **uids, PatientName="Other^Olga"))
    rig.call("resolve-conflict", id=rig.call("conflicts")[0].id, resolution="replace")
    rig.receive(result, sender="AI")
    if is_by_hand:
        rig.call("delete-study", study=image.StudyInstanceUID, force=True)
    else:
        rig.delete_by_retention()
    assert rig.shown(image) is None

    outcome = rig.resolve("retry")

    assert outcome.held and rig.shown(result) is None and not rig.at_pacs(result)


def test_a_result_is_filed_when_a_later_copy_of_the_same_patient_is_deleted(rig):
    (image,) = ct_series(1)
    result = derived_image(rig.sent_to_ai([image])[0])
    rig.delete_by_retention()
    rig.receive(image)
    rig.delete_by_retention()
    assert rig.shown(image) is None

    rig.receive(result, sender="AI")

    assert rig.shown(result).PatientID == image.PatientID


@pytest.mark.parametrize("made_from", ["staying", "moved", "unknown"])
def test_an_assigned_result_stays_with_its_images_when_a_move_is_undone(rig, made_from):
    (moved,) = ct_series(1)
    study_uid = moved.StudyInstanceUID  # the move joins two studies only if they share their UID
    (staying,) = ct_series(1, StudyInstanceUID=study_uid, PatientName="Other^Olga")
    # The other image comes first, so that the order of arrival never gives the right patient.
    other, source = (staying, moved) if made_from == "moved" else (moved, staying)
    rig.receive(other)
    result = derived_image(rig.sent_to_ai([source])[0])
    if made_from == "unknown":
        del result.SourceImageSequence
    *_, move = rig.call(
        "move-study", study=study_uid, patient_id=moved.PatientID, to_patient=staying.PatientID
    )
    rig.receive(result, sender="STRANGER")
    rig.resolve("assign", study=study_uid, patient_id=staying.PatientID)
    assert rig.shown(result).PatientID == staying.PatientID

    rig.call("undo-correction", id=move.id)

    assert rig.shown(result).PatientID == source.PatientID


def test_a_file_that_rules_cannot_rewrite_still_passes_the_hooks(rig, tmp_path):
    (image,) = ct_series(1, StationName="old")
    parent = image
    for _ in range(DEFAULT_LIMITS.sequence_depth + 1):
        parent.ContentSequence = [Dataset()]
        parent["ContentSequence"].is_undefined_length = True
        parent = parent.ContentSequence[0]
    rig.change_settings(
        peers={"CT1": {"rules_in": [{"set": "StationName", "to": "ruled"}]}},
        hooks=instance_hook(tmp_path, "context.tag('seen')"),
    )

    rig.receive(image)

    assert rig.call("holds") == [] and rig.shown(image).StationName == "old"
    assert list(map(data_set_bytes, rig.paths_of(image))) == [encoded(image)]
    assert [each.tag for each in rig.call("tags", study=image.StudyInstanceUID)] == ["seen"]


def test_a_hook_cannot_route_a_result_to_an_ai_service(rig, tmp_path):
    result = derived_image(rig.sent_to_ai(ct_series(1))[0])
    statement = "context.skip_routes(); context.route_to('AI2', 'PACS')"
    rig.change_settings(hooks=instance_hook(tmp_path, statement))

    rig.receive(result, sender="AI")

    assert rig.at_pacs(result) and not rig.call("jobs", queue="AI2")


def test_the_instances_of_a_cancelled_job_stay_held_after_a_rebuild(tmp_path_factory):
    with holding_rig(tmp_path_factory.mktemp("first")) as rig:
        result = derived_image(rig.sent_to_ai(ct_series(1))[0])
        rig.receive(derived_image(result), sender="AI")  # the queue exists from now on
        rig.call("pause-queue", queue="INCOMING", is_paused=True)
        rig.store(result, "AI")
        (job,) = wait_until(lambda: rig.call("jobs", queue="INCOMING", states=["queued"]))

        rig.call("cancel-job", id=job.id)

        with rig.rebuilt(tmp_path_factory.mktemp("second")) as rebuilt:
            assert rebuilt.shown(result) is None
            assert rebuilt.only_hold() == rig.only_hold()
