"""WADO-RS and WADO-URI for whole instances: negotiation, damage, corrections, roles and audit."""

import io

import httpx
import numpy as np
import pydicom
import pytest
from pydicom import uid

from dimsehub.dicom.uids import BIG_ENDIAN, DEFLATED, EXPLICIT, IMPLICIT
from tests.support import peers
from tests.support.audit_trail import audit_entries, parse_audit_message
from tests.support.dicomweb import Web, instance_path, series_path, study_path
from tests.support.http_api import call_api, new_token, wait_for_attention
from tests.support.instances import encoded, instance, study
from tests.support.processes import wait_until
from tests.support.wado import (
    SLICER,
    WEASIS,
    content_of,
    damage,
    instances_in,
    jpeg_ls,
    noise,
    parts_of,
    same_series,
    video,
)

PIXELS = noise(2, 16, 16)


@pytest.fixture(scope="module")
def more_services():
    return ("dicomweb", "console")


@pytest.fixture(scope="module")
def mixed(embedded_web, tmp_path_factory):
    """One series in five transfer syntaxes."""
    first = jpeg_ls(PIXELS)
    syntaxes = (EXPLICIT, IMPLICIT, BIG_ENDIAN, DEFLATED)
    images = [first, *(instance(syntax, **same_series(first)) for syntax in syntaxes)]
    embedded_web.c_store(tmp_path_factory.mktemp("mixed"), images)
    return images


def in_syntax(syntax, weight=1):
    return f"{SLICER}; transfer-syntax={syntax}; q={weight}"


def syntaxes_of(response):
    return [each.file_meta.TransferSyntaxUID for each in instances_in(response)]


def uids_of(images):
    return [each.SOPInstanceUID for each in images]


def uri_of(image, **parameters):
    uids = image.StudyInstanceUID, image.SeriesInstanceUID, image.SOPInstanceUID
    named = dict(zip(("studyUID", "seriesUID", "objectUID"), uids, strict=True))
    return {"requestType": "WADO"} | named | parameters


def test_dicomweb_client_retrieves_each_level_as_it_was_stored(web):
    images = study(3, side=600)
    images.append(instance(**same_series(images[0]) | {"SeriesInstanceUID": "1.2.3"}))
    peers.store_ok(web.hub, *images)
    uids = images[1].StudyInstanceUID, images[1].SeriesInstanceUID, images[1].SOPInstanceUID
    assert web.client.retrieve_study(uids[0]) == images
    assert list(web.client.iter_series(*uids[:2])) == images[:3]
    assert web.client.retrieve_instance(*uids) == images[1]
    assert web.client.retrieve_instance_frames(*uids, [1]) == [images[1].PixelData]
    (part,) = parts_of(web.get(instance_path(images[1]), {"Accept": WEASIS}))
    assert content_of(part).endswith(encoded(images[1]))


@pytest.mark.parametrize("accept", [SLICER, "*/*", "multipart/related"])
def test_the_default_is_explicit_vr_little_endian(embedded_web, mixed, accept):
    found = instances_in(embedded_web.get(series_path(mixed[0]), {"Accept": accept}))
    assert [each.file_meta.TransferSyntaxUID for each in found] == [EXPLICIT] * 5
    assert np.array_equal(found[0].pixel_array, PIXELS)
    for each, sent in zip(found[1:], mixed[1:], strict=True):
        assert np.array_equal(each.pixel_array, sent.pixel_array)


def test_any_syntax_means_the_stored_one_but_never_implicit_or_big_endian(embedded_web, mixed):
    response = embedded_web.get(study_path(mixed[0]), {"Accept": WEASIS})
    assert syntaxes_of(response) == [uid.JPEGLSLossless, EXPLICIT, EXPLICIT, EXPLICIT, DEFLATED]


def test_weights_and_the_accept_parameter_choose_the_syntax(embedded_web, mixed):
    path = instance_path(mixed[0])
    ranges = in_syntax(EXPLICIT, 0.5), in_syntax(uid.RLELossless, 0.8), in_syntax(uid.MPEG2MPML)
    (found,) = instances_in(embedded_web.get(path, {"Accept": ", ".join(ranges)}))
    assert found.file_meta.TransferSyntaxUID == uid.RLELossless
    assert np.array_equal(found.pixel_array, PIXELS)
    response = embedded_web.get(path, {"Accept": "*/*"}, accept=in_syntax(uid.JPEG2000Lossless))
    assert syntaxes_of(response) == [uid.JPEG2000Lossless]


@pytest.mark.parametrize(
    "accept", [in_syntax(uid.JPEGBaseline8Bit), in_syntax(IMPLICIT), "application/dicom", "text/*"]
)
def test_a_series_in_no_acceptable_form_is_406(embedded_web, mixed, accept):
    response = embedded_web.get(series_path(mixed[0]), {"Accept": accept})
    assert response.status_code == 406
    assert "transfer-syntax=*" in response.json()["error"]


def test_an_instance_that_cannot_be_converted_makes_the_response_partial(embedded_web, tmp_path):
    image = instance()
    embedded_web.c_store(tmp_path, [image, video(b"clip", **same_series(image))])
    response = embedded_web.get(study_path(image), {"Accept": in_syntax(EXPLICIT)})
    assert uids_of(instances_in(response, 206)) == [image.SOPInstanceUID]
    assert "1 of 2 instances" in response.headers["warning"]
    assert syntaxes_of(embedded_web.get(study_path(image))) == [EXPLICIT, uid.MPEG4HP41]


def test_an_instance_can_be_a_single_part_or_come_by_wado_uri(embedded_web, mixed):
    image = mixed[0]

    def syntax(response):
        assert response.headers["content-type"].startswith("application/dicom;")
        found = pydicom.dcmread(io.BytesIO(response.content))
        assert np.array_equal(found.pixel_array, PIXELS)
        return found.file_meta.TransferSyntaxUID

    get = embedded_web.get
    assert syntax(get(instance_path(image), {"Accept": "application/dicom"})) == EXPLICIT
    assert syntax(get("/wado", **uri_of(image))) == EXPLICIT  # the default for several frames
    as_file = uri_of(image, contentType="application/dicom")
    assert syntax(get("", **as_file, transferSyntax="*")) == uid.JPEGLSLossless
    assert syntax(get("/wado", **as_file, transferSyntax=uid.RLELossless)) == uid.RLELossless
    assert syntax(get("/wado", **as_file, transferSyntax=IMPLICIT)) == EXPLICIT
    for wrong in ({"anonymize": "yes"}, {"rows": "5"}, {"requestType": "X"}, {"objectUID": ""}):
        assert get("/wado", **as_file | wrong).status_code == 400
    assert get("/wado", **as_file | {"seriesUID": "1.2"}).status_code == 404


def test_a_damaged_instance_is_left_out_and_the_body_stays_unfinished(web):
    peers.store_ok(web.hub, *(images := study(3)))
    damage(web.hub, images[1])
    received = []
    stream = web.client.iter_series(images[0].StudyInstanceUID, images[0].SeriesInstanceUID)
    with pytest.raises(OSError, match=r"ended prematurely|IncompleteRead"):
        received.extend(stream)
    assert received == [images[0], images[2]]
    for resource in ("", "/frames/1", "/bulkdata/7FE00010", "/rendered", "/thumbnail"):
        response = web.get(instance_path(images[1]) + resource)
        assert (response.status_code, "checksum" in response.text) == (500, True)
    wait_for_attention(web.hub, kind="damaged file", study=images[0].StudyInstanceUID)


def test_a_long_damaged_instance_is_cut_off_before_its_end(embedded_web):
    peers.store_ok(embedded_web.hub, image := instance(side=1200))
    damage(embedded_web.hub, image, -2_000_000)
    for accept in (WEASIS, "application/dicom"):
        with pytest.raises(httpx.RemoteProtocolError):
            embedded_web.get(instance_path(image), {"Accept": accept})
    converted = embedded_web.get(instance_path(image), {"Accept": in_syntax(uid.RLELossless)})
    assert converted.status_code == 500


def test_corrections_rejections_and_conflicts_apply_as_in_c_get(embedded_web):
    hub = embedded_web.hub
    peers.store_ok(hub, *(images := study(3)))
    first = images[0]
    assert embedded_web.get(f"{instance_path(images[1])}/frames/1").status_code == 200
    peers.store_ok(hub, instance(SOPInstanceUID=first.SOPInstanceUID))  # another patient's
    again = instance(SOPInstanceUID=images[2].SOPInstanceUID, **same_series(first))
    peers.store_ok(hub, again)
    call_api(hub, "storage/reject", instances=[images[1].SOPInstanceUID])
    call_api(
        hub, "storage/correct-patient", patient_id=first.PatientID, values={"PatientName": "New"}
    )
    found = instances_in(embedded_web.get(study_path(first)))
    _, by_c_get = peers.get(hub, StudyInstanceUID=first.StudyInstanceUID)
    assert [encoded(each) for each in found] == [each.data for each in by_c_get]
    assert [(each.PatientName, each.PixelData) for each in found] == [
        ("New", first.PixelData),
        ("New", again.PixelData),
    ]
    for resource in ("", "/frames/1", "/bulkdata/7FE00010", "/rendered", "/thumbnail"):
        assert embedded_web.get(instance_path(images[1]) + resource).status_code == 404


def test_a_browser_may_reuse_a_response_until_the_instance_is_replaced(embedded_web):
    peers.store_ok(embedded_web.hub, image := instance())
    urls = [instance_path(image) + resource for resource in ("", "/frames/1", "/thumbnail")]
    known = {url: {"If-None-Match": embedded_web.get(url).headers["etag"]} for url in urls}
    assert {embedded_web.get(url, known[url]).status_code for url in urls} == {304}
    again = instance(SOPInstanceUID=image.SOPInstanceUID, **same_series(image))
    peers.store_ok(embedded_web.hub, again)
    assert {embedded_web.get(url, known[url]).status_code for url in urls} == {200}
    (frame,) = parts_of(embedded_web.get(urls[1]))
    assert content_of(frame) == again.PixelData


def test_two_patients_with_one_study_uid_are_never_mixed(embedded_web):
    one = instance()
    other = instance(StudyInstanceUID=one.StudyInstanceUID, PatientName="Other^Person")
    peers.store_ok(embedded_web.hub, one, other)
    for resource in ("", "/rendered", "/thumbnail"):
        assert embedded_web.get(study_path(one) + resource).status_code == 409
    name, token = new_token(embedded_web.hub, "operate")
    caller = Web(embedded_web.hub, token)
    assert instances_in(caller.get(study_path(one), PatientID=one.PatientID)) == [one]
    assert instances_in(caller.get(series_path(other))) == [other]
    patients = {one.PatientID, other.PatientID}
    sent = lambda: audit_entries(embedded_web.hub, party=name, kinds=["sent"])  # noqa: E731
    wait_until(lambda: {each["patient_id"] for each in sent()} == patients)


def test_each_role_gets_only_its_resources(embedded_web, mixed):
    one = instance_path(mixed[1])
    parts = ("", "/frames/1", "/bulkdata/7FE00010", "/rendered", "/thumbnail")
    viewing = [one + each for each in parts]
    viewing.append(f"/wado?{httpx.QueryParams(uri_of(mixed[1]))}")
    downloads = [study_path(mixed[0]), series_path(mixed[0])]
    for role, statuses in {"researcher": (403, 403), "clinician": (200, 403)}.items():
        caller = Web(embedded_web.hub, new_token(embedded_web.hub, role)[1])
        for paths, status in zip((viewing, downloads), statuses, strict=True):
            assert {caller.get(path).status_code for path in paths} == {status}


def test_the_audit_trail_names_the_person_and_the_patient(web):
    peers.store_ok(web.hub, *(images := study(2)))
    name, token = new_token(web.hub, "operate")
    caller = Web(web.hub, token)
    for path in (study_path(images[0]), *(f"{instance_path(each)}/frames/1" for each in images)):
        assert caller.get(path).status_code == 200

    def entries():
        found = audit_entries(web.hub, party=name, patient_id=images[0].PatientID)
        return len(found) >= 3 and found

    by_kind = {each["kind"]: each for each in wait_until(entries)}
    assert by_kind.keys() == {"begin-transfer", "sent", "viewed"}
    assert {each["by"] for each in by_kind.values()} == {name}
    counts = parse_audit_message(by_kind["sent"]["message"]).xpath("//SOPClass/@NumberOfInstances")
    assert counts == ["2"]
