"""QIDO-RS and metadata, through dicomweb-client and plain HTTP."""

import json
from types import SimpleNamespace

import httpx
import pydicom
import pytest
from pydicom import Dataset

from tests.support import dcmtk, instances, peers
from tests.support.audit_trail import audit_entries
from tests.support.dicom_json import differences, from_xml
from tests.support.dicomweb import Web, instance_path, series_path, study_path
from tests.support.http_api import new_token
from tests.support.instances import instance, new_uid, study
from tests.support.processes import wait_until
from tests.support.servers import Orthanc, unique_name
from tests.support.wado import content_of, parts_of

XML = {"Accept": 'multipart/related; type="application/dicom+xml"'}


@pytest.fixture(scope="module")
def more_services():
    return ("console", "dicomweb")


@pytest.fixture(scope="module")
def exam(web):
    return store_exam(web)


@pytest.fixture(scope="module")
def embedded_exam(embedded_web):
    return store_exam(embedded_web)


def store_exam(web):
    """Store one patient's study with a CT and a PET series, and her older MR study."""
    patient = {"PatientID": unique_name(), "PatientName": "Müller^Jürgen", "PatientSex": "F"}
    patient |= {"SpecificCharacterSet": "ISO_IR 100", "PatientBirthDate": "19700131"}
    older = instance(**patient, Modality="MR", StudyDate="20200101", StudyTime="230000")
    shared = patient | {"StudyInstanceUID": new_uid(), "AccessionNumber": new_uid()[-12:]}
    request = [{"RequestedProcedureID": "RP1", "ScheduledProcedureStepID": "SPS1"}]
    ct = study(3, **shared, RequestAttributesSequence=request, BodyPartExamined="HEAD")
    pet = study(2, **shared, Modality="PT", SeriesNumber=2)
    peers.store_ok(web.hub, older, *ct, *pet)
    return SimpleNamespace(id=patient["PatientID"], older=older, ct=ct, pet=pet)


def values(results, keyword):
    return [Dataset.from_json(each, lambda _: b"").get(keyword) for each in results]


def uids(images):
    return [each.SOPInstanceUID for each in images]


def test_all_six_resources_return_the_attributes_of_the_standard(web, exam):
    client, image = web.client, exam.ct[0]
    study_uid, series_uid = image.StudyInstanceUID, image.SeriesInstanceUID
    of_patient = {"search_filters": {"PatientID": exam.id}}

    newer, older = map(Dataset.from_json, client.search_for_studies(**of_patient))
    ct, pet = map(Dataset.from_json, client.search_for_series(study_uid))
    in_series = client.search_for_instances(study_uid, series_uid)

    assert (newer.PatientName, newer.PatientBirthDate) == ("Müller^Jürgen", "19700131")
    assert (newer.ModalitiesInStudy, older.ModalitiesInStudy) == (["CT", "PT"], "MR")
    assert (newer.NumberOfStudyRelatedSeries, newer.NumberOfStudyRelatedInstances) == (2, 5)
    assert newer["ReferringPhysicianName"].is_empty and newer.InstanceAvailability == "ONLINE"
    assert (ct.NumberOfSeriesRelatedInstances, pet.Modality) == (3, "PT")
    assert ct.RequestAttributesSequence[0].ScheduledProcedureStepID == "SPS1"
    assert "PatientName" not in ct and "RequestAttributesSequence" not in pet
    assert values(in_series, "SOPInstanceUID") == uids(exam.ct)
    assert values(in_series, "Rows") == [8] * 3
    assert [newer.RetrieveURL, ct.RetrieveURL, values(in_series, "RetrieveURL")[0]] == [
        web.url + path(image) for path in (study_path, series_path, instance_path)
    ]
    assert values(client.search_for_instances(study_uid), "Modality") == ["CT"] * 3 + ["PT"] * 2
    assert values(client.search_for_series(**of_patient), "PatientSex") == ["F"] * 3
    assert values(client.search_for_instances(**of_patient), "StudyID") == ["1"] * 6


@pytest.mark.parametrize(
    ("parameters", "expected"),
    [
        ({"PatientName": "müller*"}, ["MR", "CT", "PT"]),
        ({"PatientName": "Jurgen Muller"}, []),
        ({"PatientName": "Jurgen Muller", "fuzzymatching": "true"}, ["MR", "CT", "PT"]),
        ({"StudyDate": "-20210101"}, ["MR"]),
        ({"StudyDate": "20200101-20200102", "StudyTime": "2200-2230"}, ["MR"]),
        ({"Modality": "MR,PT"}, ["MR", "PT"]),
        ({"ModalitiesInStudy": "PT,MR", "multiplevaluematching": "true"}, []),
        ({"ModalitiesInStudy": "PT,CT", "multiplevaluematching": "true"}, ["CT", "PT"]),
        ({"BodyPartExamined": '""', "emptyvaluematching": "true"}, ["MR", "PT"]),
        ({"00400275.00401001": "RP?"}, ["CT"]),
        ({"RequestAttributesSequence.RequestedProcedureID": "other"}, []),
        ({"NumberOfSeriesRelatedInstances": "2"}, ["PT"]),
    ],
)
def test_matching(embedded_web, embedded_exam, parameters, expected):
    response = embedded_web.get("/series", PatientID=embedded_exam.id, **parameters)

    assert response.status_code == (200 if expected else 204) and "Warning" not in response.headers
    assert values(json.loads(response.content or "[]"), "Modality") == expected


def test_included_fields_are_returned_and_unused_keys_get_a_warning(embedded_web, embedded_exam):
    path = f"{study_path(embedded_exam.ct[0])}/series"
    parameters = {"includefield": "00180015,PatientName,KVP", "Rows": "1", 'x"\r\ny': ""}

    response = embedded_web.get(path, **parameters)
    everything = embedded_web.get(path, includefield="all").json()

    assert values(response.json(), "BodyPartExamined") == ["HEAD", ""]
    assert values(response.json(), "PatientName") == ["Müller^Jürgen"] * 2
    assert response.headers["Warning"] == (
        '299 dimsehub "These keys are not supported and were not used: KVP Rows x???y"'
    )
    assert values(everything, "BodyPartExamined") == ["HEAD", None]
    assert values(everything, "NumberOfPatientRelatedStudies") == [2, 2]


def test_pages_have_a_stable_order_and_say_how_many_results_remain(web, exam):
    for parameters in ({}, {"PatientID": exam.id}):
        whole = web.get("/instances", **parameters).json()
        starts = range(len(whole) - 6, len(whole) + 1, 2)
        pages = [web.get("/instances", limit=2, offset=n, **parameters) for n in starts]

        assert [each for page in pages[:3] for each in page.json()] == whole[-6:]
        assert [page.headers.get("Warning") for page in pages] == [
            '299 dimsehub "There are 4 additional results that can be requested"',
            '299 dimsehub "There are 2 additional results that can be requested"',
            None,
            None,
        ]
        assert pages[3].status_code == 204
    newest = web.get("/studies", limit=1).json()
    assert newest == web.get("/studies", StudyID="1").json()[:1]


def test_a_large_series_is_paged_across_batches_and_its_metadata_is_streamed(start_hub, tmp_path):
    web = Web(start_hub({"dicomweb": {"max_results": 300, "metadata_cache": "1 MB"}}))
    images = study(1300, side=2, ImageComments="x" * 2000)
    dcmtk.run("storescu", *dcmtk.to(web.hub), *instances.write(tmp_path, images))
    filters = {"PatientID": images[0].PatientID}
    path = series_path(images[0])

    paged = web.client.search_for_instances(search_filters=filters, get_remaining=True)
    short = web.get("/instances", limit=1, **filters)
    streamed = web.get(f"{path}/metadata", {"Accept-Encoding": "identity"})

    for results in (paged, web.get(f"{path}/instances").json(), streamed.json()):
        assert [each["00080018"]["Value"][0] for each in results] == uids(images)
    assert "There are additional results" in short.headers["Warning"]
    assert "There are 1000 additional" in web.get("/instances", limit=999).headers["Warning"]
    assert "Content-Length" not in streamed.headers
    assert web.get(f"{path}/metadata").json() == streamed.json()

    web.hub.blob_files()[-1].unlink()
    web.get(f"{instance_path(images[0])}/metadata")
    web.hub.dicomweb.stop()
    web.hub.configure({"blobs": {"allow_missing": 1}})
    web.hub.start()
    with pytest.raises(httpx.RemoteProtocolError):
        web.get(f"{path}/metadata", {"Accept-Encoding": "identity"})
    assert web.hub.dicomweb.metric("dimsehub_dicomweb_requests_total", status="incomplete") == 1


@pytest.mark.parametrize(
    ("path", "headers", "status", "message"),
    [
        ("/studies?StudyDate=yesterday", {}, 400, "StudyDate must be YYYYMMDD"),
        ("/studies?limit=many", {}, 400, "`limit` must be"),
        ("/studies/*/series", {}, 400, "without wildcards"),
        ("/studies/1.2/series?StudyInstanceUID=1.3", {}, 400, "different values"),
        ("/studies/1.2%00/metadata", {}, 400, "NUL"),
        ("/studies/1.2/metadata", {}, 404, "no such study"),
        ("/studies/1.2/series/*/metadata", {}, 404, "no such series"),
        ("/studies", {"Accept": "image/png"}, 406, "application/dicom+json"),
        ("/studies", {"Authorization": "Bearer wrong"}, 401, "valid token"),
    ],
)
def test_a_bad_request_gets_a_status_and_a_reason(web, path, headers, status, message):
    response = web.get(path, headers)

    assert response.status_code == status and message in response.json()["error"]


def test_metadata_has_every_attribute_as_json_and_as_xml(web, exam, tmp_path):
    image = pydicom.dcmread(instances.PYDICOM_FILES / "CT_small.dcm")
    del image.DataSetTrailingPadding
    image.update(instance(ImageComments='"BulkDataURI":"<&>', side=128))
    web.c_store(tmp_path, [image])
    path = f"{instance_path(image)}/metadata"

    (ours,) = web.client.retrieve_study_metadata(image.StudyInstanceUID)
    (xml,) = map(content_of, parts_of(web.get(path, XML)))

    assert differences(ours, image.to_json_dict()) == [] and "00091001" in ours
    assert differences(from_xml(xml), ours) == []
    uri = f"{web.url}{instance_path(image)}/bulkdata/7FE00010"
    assert ours["7FE00010"] == from_xml(xml)["7FE00010"] == {"vr": "OW", "BulkDataURI": uri}
    for path_of, images in ((study_path, exam.ct + exam.pet), (series_path, exam.pet)):
        found = web.get(f"{path_of(images[0])}/metadata").json()
        assert values(found, "SOPInstanceUID") == uids(images)
    wrong_series = f"{series_path(exam.pet[0])}/instances/{exam.ct[0].SOPInstanceUID}/metadata"
    assert web.get(wrong_series).status_code == 404


def test_a_search_can_be_xml(embedded_web, embedded_exam):
    as_xml = map(content_of, parts_of(embedded_web.get("/series", XML, PatientID=embedded_exam.id)))
    as_json = embedded_web.get("/series", PatientID=embedded_exam.id).json()

    assert [differences(from_xml(x), j) for x, j in zip(as_xml, as_json, strict=True)] == [[]] * 3


@pytest.mark.orthanc
def test_searches_agree_with_orthanc(embedded_web, embedded_exam, tmp_path):
    images = [embedded_exam.older, *embedded_exam.ct, *embedded_exam.pet]
    own = {"00081190", "00080005"}  # the URL and the character set

    with Orthanc(tmp_path, dicomweb=True) as orthanc:
        dcmtk.storescu(orthanc, instances.write(tmp_path / "files", images))
        for level, key in (
            ("studies", "0020000D"),
            ("series", "0020000E"),
            ("instances", "00080018"),
        ):
            path = f"/{level}?PatientID={embedded_exam.id}"
            ours = {each[key]["Value"][0]: each for each in embedded_web.get(path).json()}
            theirs = orthanc.get(f"/dicom-web{path}").json()

            assert len(ours) == len(theirs)
            for each in theirs:
                match = ours[each[key]["Value"][0]]
                filled = {tag: each[tag] for tag in each.keys() - own if "Value" in each[tag]}
                assert differences({tag: match.get(tag) for tag in filled}, filled) == []


def test_responses_and_their_etags_follow_every_change(web):
    first, second, third = study(3)
    peers.store_ok(web.hub, first, second)
    paths = [
        f"{series_path(first)}/metadata",
        f"/instances?SeriesInstanceUID={first.SeriesInstanceUID}",
    ]
    etags = dict.fromkeys(paths, '"none"')

    def changed(keyword):
        """Return the values, after checking that only the new tags count as unchanged."""
        found = []
        for path in paths:
            response = web.get(path, {"If-None-Match": etags[path]})
            etags[path] = response.headers["ETag"]
            again = web.get(path, {"If-None-Match": f'"other", {etags[path]}'})
            assert (response.status_code, again.status_code, again.content) == (200, 304, b"")
            found.append(values(response.json(), keyword))
        assert found[0] == found[1]
        return found[0]

    def run(*command):
        result = web.hub.cli(*command)
        assert result.returncode == 0, result.stderr

    assert changed("InstanceNumber") == [1, 2]
    peers.store_ok(web.hub, third)
    assert changed("InstanceNumber") == [1, 2, 3]
    second.InstanceNumber = 20
    peers.store_ok(web.hub, second)
    assert changed("InstanceNumber") == [1, 20, 3]
    run("correct", "patient", first.PatientID, "PatientName=Right^Name")
    assert changed("PatientName") == ["Right^Name"] * 3
    run("correct", "reject", third.SOPInstanceUID)
    assert changed("InstanceNumber") == [1, 20]
    assert web.get(f"{instance_path(third)}/metadata").status_code == 404
    run("studies", "delete", first.StudyInstanceUID, "--reason", "A test", "--force")
    assert [web.get(path, {"If-None-Match": etags[path]}).status_code for path in paths] == [
        404,
        204,
    ]


def test_two_patients_with_one_study_uid_are_never_mixed(web):
    uid = new_uid()
    ann = study(2, StudyInstanceUID=uid, PatientName="First^Ann")
    bob = study(1, StudyInstanceUID=uid, PatientName="Second^Bob", PatientID="*", Modality="PT")
    unknown = study(1, StudyInstanceUID=uid, PatientName="Third^Nobody", PatientID="")
    peers.store_ok(web.hub, *ann, *bob, *unknown)

    listed = web.get("/studies", StudyInstanceUID=uid).json()

    assert values(listed, "PatientName") == ["Third^Nobody", "Second^Bob", "First^Ann"]
    for path in (f"/studies/{uid}/{each}" for each in ("metadata", "series", "instances")):
        for parameters in ({"limit": 1}, {"Modality": "PT"}, {"includefield": "PatientID"}):
            refused = web.get(path, **parameters)
            assert refused.status_code == 409 and "PatientID" in refused.json()["error"]
        for (image,) in (bob, unknown):
            chosen = web.get(path, PatientID=image.PatientID).json()
            assert values(chosen, "SeriesInstanceUID") == [image.SeriesInstanceUID]
        assert web.get(f"{path}?00100020={ann[0].PatientID}").status_code == 200
        assert web.get(path, PatientID=f"{ann[0].PatientID}*").status_code in (204, 404)
    for resource in ("metadata", "instances"):
        assert len(web.get(f"{series_path(ann[0])}/{resource}").json()) == 2


def test_the_audit_trail_names_the_reader_and_the_patient(web, exam):
    name, token = new_token(web.hub, "clinician")
    clinician = Web(web.hub, token)

    clinician.get(f"{series_path(exam.ct[0])}/instances").raise_for_status()
    clinician.get(f"{series_path(exam.ct[0])}/metadata").raise_for_status()

    def kinds(**wanted):
        return {
            each["kind"] for each in audit_entries(web.hub, **wanted) if name in json.dumps(each)
        }

    wait_until(lambda: kinds(patient_id=exam.id) == {"listed", "viewed"})
    assert "query" in kinds()
    researcher = Web(web.hub, new_token(web.hub, "researcher")[1])
    for path in ("/studies", f"{study_path(exam.ct[0])}/metadata"):
        assert researcher.get(path).status_code == 403
    assert exam.id not in web.hub.log


def test_a_damaged_file_fails_the_request_and_is_reported(embedded_web):
    images, hub = study(2), embedded_web.hub
    peers.store_ok(hub, *images)
    embedded_web.get("/studies", limit=1)  # waits until they are indexed
    file = hub.blob_files()[-1]
    file.write_bytes(file.read_bytes()[:500])

    response = embedded_web.get(f"{study_path(images[0])}/metadata")

    assert response.status_code == 500 and file.name in response.json()["error"]
    assert "damaged file" in hub.log
