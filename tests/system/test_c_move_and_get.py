"""These tests cover the hub as a C-MOVE and C-GET SCP."""

import struct
import time
from contextlib import contextmanager

import numpy as np
import pydicom
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate
from pynetdicom import sop_class
from pynetdicom.dimse_messages import C_GET_RQ, C_MOVE_RQ
from pynetdicom.dimse_primitives import C_GET, C_MOVE

from tests.support import dcmtk, instances, peers
from tests.support.instances import dataset, decoded, encoded, instance, study
from tests.support.peers import BIG_ENDIAN, CT, EXPLICIT, GET, IMPLICIT, MOVE, RawAssociation
from tests.support.processes import wait_until
from tests.support.servers import Orthanc, http


@pytest.fixture(scope="module")
def hub_settings(hub_settings):
    more = {"CALLS ONLY": {}, "OLD VIEWER": {"get_without_role": True}}
    return {"peers": hub_settings["peers"] | more, "dicom": {"timeouts": {"pending": 0.5}}}


@contextmanager
def viewer(hub, **options):
    with peers.StorageScp(port=hub.settings["peers"]["VIEWER"]["port"], **options) as destination:
        yield destination


def move_study(hub, images):
    """Move a study, and return the final response and the failed instances."""
    *_, (final, failed) = peers.move(hub, "VIEWER", StudyInstanceUID=images[0].StudyInstanceUID)
    listed = failed.get("FailedSOPInstanceUIDList", []) if failed else []
    return final, [listed] if isinstance(listed, str) else list(listed)


def summary(response):
    counts = (
        response.get(f"NumberOf{k}Suboperations")
        for k in ("Remaining", "Completed", "Failed", "Warning")
    )
    return response.Status, *counts


def retrieve_pdus(wire, image, destination=None):
    request, message = (C_MOVE(), C_MOVE_RQ()) if destination else (C_GET(), C_GET_RQ())
    request.MessageID, request.AffectedSOPClassUID = 9, MOVE if destination else GET
    if destination:
        request.MoveDestination = destination
    keys = dataset(QueryRetrieveLevel="STUDY", StudyInstanceUID=image.StudyInstanceUID)
    request.Identifier = peers.BytesIO(encoded(keys, EXPLICIT))
    return wire.pdus(message, request)


def test_a_move_reports_its_progress_and_names_the_requester(hub):
    images = study(3)
    peers.store_ok(hub, *images)

    with viewer(hub) as destination:
        responses = peers.move(hub, "VIEWER", StudyInstanceUID=images[0].StudyInstanceUID)

    progress = [summary(status) for status, _ in responses]
    assert {(0xFF00, 2, 1, 0, 0), (0xFF00, 1, 2, 0, 0)} < set(progress)
    assert progress[-1] == (0, None, 3, 0, 0)
    assert [each.data for each in destination.received] == [encoded(each) for each in images]
    request = destination.received[0].request
    assert (request.MoveOriginatorApplicationEntityTitle, request.MoveOriginatorMessageID) == (
        "VIEWER",
        77,
    )
    assert destination.received[0].calling_ae == "DIMSEHUB"


@pytest.mark.parametrize(
    ("model", "level", "count"),
    [
        ("PatientRoot", "PATIENT", 5),
        ("PatientRoot", "SERIES", 2),
        ("PatientStudyOnly", "PATIENT", 5),
        ("PatientStudyOnly", "STUDY", 4),
        ("StudyRoot", "IMAGE", 1),
    ],
)
def test_a_retrieve_works_in_each_model_and_at_each_level(hub, model, level, count):
    first = instance()
    unique = ["PatientID", "StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID"]
    related = [instance(**{k: first.get(k) for k in unique[:depth]}) for depth in (3, 2, 2, 1)]
    peers.store_ok(hub, first, *related)
    keys = {
        k: first.get(k) for k in unique[: ["PATIENT", "STUDY", "SERIES", "IMAGE"].index(level) + 1]
    }
    classes = f"{model}QueryRetrieveInformationModel"

    (final, _), got = peers.get(hub, level, model=getattr(sop_class, classes + "Get"), **keys)
    with viewer(hub) as destination:
        peers.move(hub, "VIEWER", level, getattr(sop_class, classes + "Move"), **keys)

    assert summary(final) == (0, None, count, 0, 0)
    assert len(got) == len(destination.received) == count


def test_the_issuer_tells_apart_patients_with_one_id(hub):
    ours = instance(IssuerOfPatientID="HERE")
    peers.store_ok(hub, ours, instance(PatientID=ours.PatientID, IssuerOfPatientID="THERE"))
    model = sop_class.PatientRootQueryRetrieveInformationModelGet

    _, got = peers.get(
        hub, "PATIENT", model=model, PatientID=ours.PatientID, IssuerOfPatientID="HERE"
    )

    assert [each.uid for each in got] == [ours.SOPInstanceUID]


@pytest.mark.parametrize("key", [{}, {"StudyInstanceUID": ""}, {"StudyInstanceUID": "*"}])
def test_a_retrieve_without_its_unique_key_sends_nothing(hub, key):
    (final, _), got = peers.get(hub, **key)

    assert (final.Status, got) == (0xA900, [])
    assert "StudyInstanceUID" in final.ErrorComment


def test_no_match_is_a_success_with_no_sub_operations(hub):
    assert summary(move_study(hub, [instance()])[0]) == (0, None, 0, 0, 0)


@pytest.mark.parametrize(
    ("title", "section"), [("STRANGER", "STRANGER"), ("CALLS ONLY", '"CALLS ONLY"')]
)
def test_an_unknown_destination_names_the_setting(embedded, title, section):
    ((final, _),) = peers.move(embedded, title, StudyInstanceUID="1.2")

    assert (final.Status, final.ErrorComment) == (
        0xA801,
        f"Set host and port under [peers.{section}]",
    )


def test_a_known_destination_that_is_down_is_not_reported_as_unknown(embedded):
    peers.store_ok(embedded, *(images := study(2)))

    final, failed = move_study(embedded, images)

    assert summary(final) == (0xA702, None, 0, 2, 0)
    assert failed == [each.SOPInstanceUID for each in images]
    assert "Cannot reach VIEWER" in final.ErrorComment


@pytest.mark.parametrize(
    ("answers", "expected"),
    [
        ([0, 0xA700, 0], (0xB000, None, 2, 1, 0)),
        ([0, 0xB007, 0], (0xB000, None, 2, 0, 1)),
        ([0xC000] * 3, (0xA702, None, 0, 3, 0)),
    ],
)
def test_the_final_status_follows_the_sub_operations(embedded, answers, expected):
    peers.store_ok(embedded, *(images := study(3)))

    with viewer(embedded, answer=lambda event: answers[event.dataset.InstanceNumber - 1]):
        final, failed = move_study(embedded, images)

    assert summary(final) == expected
    assert failed == [
        i.SOPInstanceUID for i, a in zip(images, answers, strict=True) if a in (0xA700, 0xC000)
    ]


def test_an_instance_with_no_accepted_context_counts_as_failed(embedded):
    images = study(2)
    images[0].SOPClassUID = uid.MRImageStorage
    peers.store_ok(embedded, *images)

    with viewer(embedded):
        final, failed = move_study(embedded, images)

    assert (summary(final), failed) == ((0xB000, None, 1, 1, 0), [images[0].SOPInstanceUID])
    assert "MR Image Storage" in final.ErrorComment


def test_a_destination_that_aborts_is_called_again_for_the_rest(embedded):
    peers.store_ok(embedded, *(images := study(4)))

    def answer(event):
        if event.dataset.InstanceNumber == 2:
            event.assoc.abort()
        return 0

    with viewer(embedded, answer=answer) as destination:
        final, failed = move_study(embedded, images)

    assert (summary(final), failed) == ((0xB000, None, 3, 1, 0), [images[1].SOPInstanceUID])
    assert destination.associations == 2


def test_a_send_that_times_out_halfway_is_aborted_and_the_rest_goes_on_a_new_association(start_hub):
    destination, stalls = peers.StorageScp(max_pdu=0), [3]
    address = {"host": "127.0.0.1", "port": destination.port}
    hub = start_hub({"peers": {"VIEWER": address}, "dicom": {"timeouts": {"network": 1}}})
    large, small = study(2)
    large.PixelData = bytes(64 << 20)  # more than the sockets buffer
    peers.store_ok(hub, large, small)

    def stall(event):
        if event.data[0] == 4 and stalls:
            time.sleep(stalls.pop())

    with destination:
        destination.ae._servers[0].bind(peers.evt.EVT_DATA_RECV, stall)
        final, failed = move_study(hub, [large])

    assert (summary(final), failed) == ((0xB000, None, 1, 1, 0), [large.SOPInstanceUID])
    assert [each.uid for each in destination.received] == [small.SOPInstanceUID]


def test_a_cancel_directly_after_the_move_ends_it_with_the_counts(hub):
    peers.store_ok(hub, *(images := study(5)))

    with viewer(hub) as destination, RawAssociation(hub, [(MOVE, [EXPLICIT])]) as wire:
        wire.send(*retrieve_pdus(wire, images[0], "VIEWER"), *wire.cancel_pdus(9))

        assert summary(wire.message().command_set) == (0xFE00, 5, 0, 0, 0)
        assert destination.received == []


def test_a_cancel_in_the_middle_stops_after_the_current_instance(embedded):
    peers.store_ok(embedded, *(images := study(5)))

    def answer(event):
        if event.dataset.InstanceNumber == 2:
            wire.send(*wire.cancel_pdus(9))
            time.sleep(0.3)
        return 0

    with viewer(embedded, answer=answer), RawAssociation(embedded, [(MOVE, [EXPLICIT])]) as wire:
        wire.send(*retrieve_pdus(wire, images[0], "VIEWER"))
        while (response := wire.message().command_set).Status == 0xFF00:
            pass

    assert summary(response) == (0xFE00, 3, 2, 0, 0)


def test_pending_responses_keep_coming_while_one_instance_takes_long(embedded):
    peers.store_ok(embedded, image := instance())

    with viewer(embedded, answer=lambda event: time.sleep(2) or 0):
        responses = peers.move(embedded, "VIEWER", StudyInstanceUID=image.StudyInstanceUID)

    assert [summary(status) for status, _ in responses[:2]] == [(0xFF00, 1, 0, 0, 0)] * 2


def test_a_get_without_the_storage_role_needs_the_peers_setting(embedded):
    peers.store_ok(embedded, image := instance())

    def first_message(calling):
        with RawAssociation(
            embedded, [(GET, [EXPLICIT]), (CT, [EXPLICIT])], calling=calling
        ) as wire:
            wire.send(*retrieve_pdus(wire, image))
            return wire.message()

    assert first_message("VIEWER").command_set.Status == 0xA702
    assert first_message("OLD VIEWER").data_set.getvalue() == encoded(image)


def test_odd_pixel_data_is_padded_when_sent_and_the_peers_pdu_limit_is_respected(embedded):
    image = instance(side=3, BitsAllocated=8, BitsStored=8, HighBit=7, PixelData=None)
    odd = encoded(image) + struct.pack("<HH2sHL", 0x7FE0, 0x10, b"OB", 0, 9) + b"123456789"
    with RawAssociation(embedded) as wire:
        assert wire.store(image, odd).Status == 0

    with viewer(embedded, max_pdu=101) as destination:
        move_study(embedded, [image])

    assert decoded(destination.received[0].data, EXPLICIT).PixelData == b"123456789\0"
    assert {len(each) % 2 for each in destination.pdus if each[0] == 4} == {0}
    assert max(len(each) - 6 for each in destination.pdus if each[0] == 4) <= 101


def test_implicit_vr_stays_implicit_when_the_peer_would_prefer_explicit(embedded):
    dose = instance(IMPLICIT, SOPClassUID=uid.RTDoseStorage, DVHData=[1.5] * 20000)
    peers.store_ok(embedded, dose)

    with viewer(embedded, accepts=[(uid.RTDoseStorage, [EXPLICIT, IMPLICIT])]) as destination:
        move_study(embedded, [dose])

    assert [(each.syntax, each.data) for each in destination.received] == [
        (IMPLICIT, encoded(dose))
    ]


@pytest.mark.parametrize(
    "taken",
    [IMPLICIT, EXPLICIT, BIG_ENDIAN, uid.RLELossless, uid.JPEGLSLossless, uid.JPEG2000Lossless],
    ids=lambda syntax: syntax.keyword,
)
def test_a_refused_syntax_is_transcoded_without_loss(embedded, taken, tmp_path):
    original = instance(side=64)
    (path,) = instances.write(tmp_path, [original])
    dcmtk.run("dcmcjpeg", path, path)
    peers.store_ok(embedded, pydicom.dcmread(path))

    with viewer(embedded, accepts=[(CT, [taken])]) as destination:
        move_study(embedded, [original])

    (back,) = destination.received
    assert (back.syntax, back.uid) == (taken, original.SOPInstanceUID)
    assert np.array_equal(decoded(back.data, taken).pixel_array, original.pixel_array)


def test_video_that_the_peer_refuses_fails_alone(embedded):
    video, still = study(2)
    video.file_meta.TransferSyntaxUID, video.PixelData = uid.MPEG4HP41, encapsulate([b"stream"])
    video["PixelData"].is_undefined_length = True
    peers.store_ok(embedded, video, still)

    with viewer(embedded):
        final, failed = move_study(embedded, [video])

    assert (final.NumberOfCompletedSuboperations, failed) == (1, [video.SOPInstanceUID])


@pytest.mark.orthanc
def test_orthanc_stores_finds_and_retrieves_through_the_hub(start_hub, mode, tmp_path):
    hub, images = start_hub(mode=mode), study(4)
    with Orthanc(tmp_path, {"DIMSEHUB": hub.port}) as orthanc:
        hub.configure({"peers": {"ORTHANC": {"host": "127.0.0.1", "port": orthanc.port}}})
        peers.store_ok(orthanc, *images)
        (study_id,) = orthanc.get("/studies").json()
        orthanc.post("/modalities/DIMSEHUB/store", [study_id])
        http.delete(f"{orthanc.url}/studies/{study_id}").raise_for_status()
        wait_until(lambda: "peers reloaded" in hub.gateway.log)

        question = {"Level": "Study", "Query": {"PatientID": images[0].PatientID}}
        query = orthanc.post("/modalities/DIMSEHUB/query", question)
        orthanc.post(f"{query['Path']}/answers/0/retrieve", {"TargetAet": "ORTHANC"})

        files = [
            orthanc.get(f"/instances/{i}/file").content for i in orthanc.get("/instances").json()
        ]
    assert sorted(file[-128:] for file in files) == sorted(each.PixelData for each in images)


def test_a_retrieve_may_omit_its_level_or_use_a_nonstandard_name(hub):
    peers.store_ok(hub, *(images := study(2)))
    counts = {"PatientID": 2, "StudyInstanceUID": 2, "SeriesInstanceUID": 2, "SOPInstanceUID": 1}

    for keyword, count in counts.items():
        keys = {
            "PatientID": images[0].PatientID,
            "SOPInstanceUID": "",
            keyword: images[0].get(keyword),
        }
        assert len(peers.get(hub, "", **keys)[1]) == count
    for level in ("INSTANCE", "IMAGES"):
        assert len(peers.get(hub, level, SOPInstanceUID=images[0].SOPInstanceUID)[1]) == 1
        assert len(peers.find(hub, level, StudyInstanceUID=images[0].StudyInstanceUID)) == 2
    assert peers.get(hub, "")[0][0].Status == 0xA900


def test_a_move_by_accession_number_sends_one_patients_studies(hub):
    first, number = instance(AccessionNumber=""), instances.new_uid()[-12:]
    issued = {
        "AccessionNumber": number,
        "IssuerOfAccessionNumberSequence": [{"LocalNamespaceEntityID": "RIS"}],
    }
    peers.store_ok(
        hub, first, *(own := [instance(PatientID=first.PatientID, **issued) for _ in range(2)])
    )

    with viewer(hub) as destination:
        dcmtk.run(
            "movescu", "-S", "-k", f"AccessionNumber={number}", "-aem", "VIEWER", *dcmtk.to(hub)
        )

    assert {each.uid for each in destination.received} == {each.SOPInstanceUID for each in own}
    peers.store_ok(hub, instance(AccessionNumber=number))
    for refused in (number, number[:-1] + "*"):
        (final, _), got = peers.get(hub, AccessionNumber=refused)
        assert (final.Status, got) == (0xA900, []) and "AccessionNumber" in final.ErrorComment
    for narrowed in (issued, {"AccessionNumber": number, "PatientID": first.PatientID}):
        assert len(peers.get(hub, **narrowed)[1]) == 2
