"""These tests cover C-FIND in the archive: matching, returned keys, character sets and cancels."""

import pytest
from pynetdicom import sop_class
from pynetdicom.dimse_messages import C_FIND_RQ
from pynetdicom.dimse_primitives import C_FIND

from tests.support import dcmtk, peers
from tests.support.charset_names import NAMES
from tests.support.instances import dataset, encoded, instance, new_uid, study
from tests.support.peers import BIG_ENDIAN, CT, EXPLICIT, FIND, IMPLICIT, RawAssociation
from tests.support.servers import Orthanc

PATIENT_ROOT = sop_class.PatientRootQueryRetrieveInformationModelFind
PATIENT_STUDY = sop_class.PatientStudyOnlyQueryRetrieveInformationModelFind
SMITH = {"PatientID": "A1", "PatientName": "Smith^John", "PatientBirthDate": "19700101"}
PET_CT = SMITH | {"StudyInstanceUID": "2.25.1", "StudyDate": "20250301", "StudyTime": "2330"}
REQUEST = [{"RequestedProcedureID": "RP1", "ScheduledProcedureStepID": "S1"}]
ARCHIVE = [
    *study(3, **PET_CT, AccessionNumber="ACC1", RequestAttributesSequence=REQUEST),
    *study(2, **PET_CT, AccessionNumber="ACC1", Modality="PT", SeriesNumber=2),
    instance(**SMITH, StudyInstanceUID="2.25.2", StudyDate="20250302", StudyTime="0100"),
    instance(
        PatientID="A2", PatientName="Müller^Jürgen", SpecificCharacterSet="ISO_IR 100",
        StudyInstanceUID="2.25.3", StudyDate="20250302", StudyTime="1200", Modality="MR",
    ),
]  # fmt: skip


@pytest.fixture(scope="module")
def hub(hub):
    peers.store_ok(hub, *ARCHIVE)
    return hub


def studies(hub, **keys):
    """Return the last digit of each matching study in ARCHIVE."""
    keys.setdefault("StudyInstanceUID", ["2.25.1", "2.25.2", "2.25.3"])
    return "".join(sorted(match.StudyInstanceUID[-1] for match in peers.find(hub, **keys)))


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, "123"),
        ({"PatientID": "A1"}, "12"),
        ({"PatientID": "A?", "PatientName": "*ller*"}, "3"),
        ({"PatientName": "SMITH^*"}, "12"),
        ({"AccessionNumber": "ACC1"}, "1"),
        ({"AccessionNumber": "' OR 1=1 --"}, ""),
        ({"StudyInstanceUID": ["2.25.1", "2.25.3"]}, "13"),
        ({"StudyDate": "20250302-"}, "23"),
        ({"PatientBirthDate": "19600101-19800101"}, "12"),
        ({"ModalitiesInStudy": "PT"}, "1"),
        ({"ModalitiesInStudy": ["PT", "MR"]}, "13"),
        ({"ModalitiesInStudy": ["PT", "CT"], "flags": (0, 0, 0, 0, 0, 0, 1)}, "1"),
        ({"PatientBirthDate": '""', "flags": (0, 0, 0, 0, 0, 1)}, "3"),
        ({"StudyDate": "20250301-20250302", "StudyTime": "0900-1300"}, "3"),
        ({"StudyDate": "20250301-20250302", "StudyTime": "0900-1300", "flags": (0, 1)}, "123"),
        ({"PatientName": "Smyth*"}, ""),
        ({"PatientName": "Smyth*", "flags": (1, 1, 1)}, "12"),
        ({"PatientName": "jurgen mueller", "flags": (0, 0, 1)}, "3"),
        ({"PatientID": "A2", "syntax": BIG_ENDIAN}, "3"),
        ({"PatientID": "A2", "syntax": IMPLICIT, "model": PATIENT_STUDY}, "3"),
    ],
    ids=str,
)
def test_each_kind_of_key_matches_the_right_studies(hub, keys, expected):
    assert studies(hub, **keys) == expected


@pytest.mark.orthanc
def test_findscu_gets_the_same_matches_from_the_hub_and_from_orthanc(hub, tmp_path):
    queries = [
        (
            "PATIENT",
            "-P",
            {"PatientID": "A?", "PatientName": "", "NumberOfPatientRelatedStudies": ""},
        ),
        ("STUDY", "-S", {"PatientID": "A1", "StudyInstanceUID": "", "ModalitiesInStudy": ""}),
        ("STUDY", "-S", {"StudyDate": "20250301-20250302", "NumberOfStudyRelatedInstances": ""}),
        ("SERIES", "-S", {"StudyInstanceUID": "2.25.1", "NumberOfSeriesRelatedInstances": ""}),
        (
            "IMAGE",
            "-S",
            {"StudyInstanceUID": "2.25.1", "InstanceNumber": "2", "SOPInstanceUID": ""},
        ),
    ]
    with Orthanc(tmp_path) as orthanc:
        peers.store_ok(orthanc, *ARCHIVE)
        for level, model, keys in queries:
            ours, theirs = (
                sorted(
                    [str(match[k].value) for k in keys]
                    for match in dcmtk.findscu(peer, level, model, **keys)
                )
                for peer in (hub, orthanc)
            )
            assert ours == theirs != []


def test_computed_keys_are_returned(hub):
    wanted = {
        "NumberOfPatientRelatedStudies": 2,
        "NumberOfPatientRelatedSeries": 3,
        "NumberOfPatientRelatedInstances": 6,
        "NumberOfStudyRelatedSeries": 2,
        "NumberOfStudyRelatedInstances": 5,
        "SOPClassesInStudy": CT,
    }

    (match,) = peers.find(
        hub, AccessionNumber="ACC1", PatientID="A1", ModalitiesInStudy="CT", **dict.fromkeys(wanted)
    )

    assert {keyword: match[keyword].value for keyword in wanted} == wanted
    assert match.ModalitiesInStudy == ["CT", "PT"]


def test_a_relational_series_query_with_a_key_inside_a_sequence(hub):
    sequence = [{"RequestedProcedureID": "RP*"}]

    (match,) = peers.find(
        hub,
        "SERIES",
        flags=(1,),
        PatientName="Smith*",
        RequestAttributesSequence=sequence,
        Modality="",
    )

    assert match.Modality == "CT"
    assert list(match.RequestAttributesSequence) == [dataset(RequestedProcedureID="RP1")]


def test_a_response_has_every_supported_key_and_nothing_unrequested(hub):
    (status, match), _ = peers.find_responses(
        hub,
        "STUDY",
        PatientID="A1",
        StudyDate="20250302",
        StudyDescription="",
        InstanceAvailability="",
    )

    assert status.Status == 0xFF00
    assert {element.keyword: element.value for element in match} == {
        "PatientID": "A1",
        "StudyDate": "20250302",
        "StudyDescription": "",
        "InstanceAvailability": "ONLINE",
        "QueryRetrieveLevel": "STUDY",
        "RetrieveAETitle": "DIMSEHUB",
    }


def test_an_unsupported_key_is_left_out_with_a_warning(hub):
    (status, match), (final, _) = peers.find_responses(hub, "STUDY", PatientID="A2", KVP="120")

    assert (status.Status, "KVP" in match, final.Status) == (0xFF01, False, 0)


@pytest.mark.parametrize(
    ("level", "keys", "comment"),
    [
        ("", {}, "QueryRetrieveLevel must be STUDY/SERIES/IMAGE"),
        ("PATIENT", {}, "QueryRetrieveLevel must be STUDY/SERIES/IMAGE"),
        ("SERIES", {"model": PATIENT_STUDY}, "QueryRetrieveLevel must be PATIENT/STUDY"),
        ("STUDY", {"StudyDate": "01/03/2025"}, "StudyDate must be YYYYMMDD or a range"),
    ],
)
def test_a_bad_identifier_is_refused_with_the_reason(hub, level, keys, comment):
    ((status, _),) = peers.find_responses(hub, level, **keys)

    assert (status.Status, status.ErrorComment) == (0xA900, comment)


def test_an_empty_required_key_matches_anything_but_a_number_unless_set_otherwise(hub, start_hub):
    image = instance(
        AccessionNumber="", StudyID="", PatientID="", StudyDescription="", StudyDate=""
    )
    keys = dict.fromkeys(("AccessionNumber", "StudyID", "PatientID", "StudyDescription"), "ANY")
    keys["StudyDate"] = "20200101"

    def matching(on):
        peers.store_ok(on, image)
        own = {"StudyInstanceUID": image.StudyInstanceUID}
        found = {k for k in keys if peers.find(on, **own, **{k: keys[k]})}
        for keyword, value in keys.items():
            query = {"level": "STUDY", "keys": own | {keyword: value}}
            pages = on.storage.call("storage/find", query)
            assert any(page["matches"] for page in pages) == (keyword in found)
        return found

    assert matching(hub) == {"StudyDate"}
    assert matching(start_hub({"storage": {"match_unknown": False}})) == set()
    literal = start_hub({"storage": {"match_unknown_numbers": True}})
    assert matching(literal) == {"StudyDate", "AccessionNumber", "StudyID"}


def test_people_who_only_share_an_id_are_not_joined(hub):
    reused, name = new_uid()[-12:], new_uid()[-12:]
    peers.store_ok(
        hub,
        instance(PatientID=reused, PatientName="Doe^Jane"),
        instance(PatientID=reused, PatientName="DOE^JANE^^^"),
        instance(PatientID=reused, PatientName="Roe^Richard"),
        instance(PatientID=reused, PatientName="Doe^Jane", PatientBirthDate="20010101"),
        instance(PatientID=reused, PatientName="Doe^Jane", IssuerOfPatientID="ELSEWHERE"),
        *(instance(PatientID="", PatientName=name) for _ in range(2)),
    )

    def study_counts(**keys):
        found = peers.find(
            hub, "PATIENT", model=PATIENT_ROOT, NumberOfPatientRelatedStudies="", **keys
        )
        return sorted(match.NumberOfPatientRelatedStudies for match in found)

    assert study_counts(PatientID=reused) == [1, 1, 1, 2]
    assert study_counts(PatientName=name) == [1, 1]


def test_a_name_in_any_character_set_is_matched_on_its_text_and_returned_as_it_came(hub):
    for declared, name, data in [*NAMES, ("", "Hüfte", b"H\xfcfte")]:
        data += b" " * (len(data) % 2)
        image = instance(SpecificCharacterSet=declared.split("\\"), PatientName="x" * len(data))
        sent = encoded(image).replace(b"x" * len(data), data)
        with RawAssociation(hub, [(FIND, [EXPLICIT]), (CT, [EXPLICIT])]) as wire:
            assert wire.store(image, sent).Status == 0
            keys = {"PatientID": image.PatientID, "PatientName": name[:1] + "?" * (len(name) - 1)}
            (in_utf8,) = peers.find(hub, SpecificCharacterSet="ISO_IR 192", **keys)
            wire.send(*find_pdus(wire, PatientID=image.PatientID, PatientName=""))
            in_its_own = wire.message().data_set.getvalue()

        assert (in_utf8.PatientName, in_utf8.SpecificCharacterSet) == (name, "ISO_IR 192")
        assert data in in_its_own and (declared or "ISO_IR 100").encode() in in_its_own


def test_katakana_with_kanji_survives_store_query_and_retrieve(hub):
    character_sets, name = ["ISO 2022 IR 13", "ISO 2022 IR 87"], "ﾔﾏﾀﾞ^ﾀﾛｳ=山田^太郎"
    image = instance(SpecificCharacterSet=character_sets, PatientName=name)
    peers.store_ok(hub, image)

    (match,) = peers.find(hub, SpecificCharacterSet=character_sets, PatientName="山田^太*")
    _, (back,) = peers.get(hub, StudyInstanceUID=image.StudyInstanceUID)

    assert (match.PatientName, match.SpecificCharacterSet) == (name, character_sets)
    assert back.data == encoded(image)


def find_pdus(wire, level="STUDY", **keys):
    request = C_FIND()
    request.MessageID, request.AffectedSOPClassUID = 5, FIND
    request.Identifier = peers.BytesIO(encoded(dataset(QueryRetrieveLevel=level, **keys), EXPLICIT))
    return wire.pdus(C_FIND_RQ(), request)


def test_a_long_list_is_streamed_whole_and_a_cancel_or_a_release_stops_it(hub):
    images = study(300)
    peers.store_ok(hub, *images)
    keys = {"StudyInstanceUID": images[0].StudyInstanceUID, "SOPInstanceUID": ""}

    found = peers.find(hub, "IMAGE", **keys)
    assert [match.SOPInstanceUID for match in found] == [each.SOPInstanceUID for each in images]

    with RawAssociation(hub, [(FIND, [EXPLICIT])]) as wire:
        wire.send(*find_pdus(wire, "IMAGE", **keys), *wire.cancel_pdus(5))
        assert wire.message().command_set.Status == 0xFE00

        wire.send(*wire.cancel_pdus(5), *find_pdus(wire, PatientID="A2"))  # a late one is ignored
        assert [wire.message().command_set.Status for _ in range(2)] == [0xFF00, 0]

        wire.send(*find_pdus(wire, "IMAGE", **keys), peers.pdu.A_RELEASE_RQ().encode())
        assert wire.message().command_set.Status == 0xFE00
        assert isinstance(wire.read_pdu(), peers.pdu.A_RELEASE_RP)


def test_a_query_straight_after_a_store_sees_it(hub):
    with RawAssociation(hub, [(FIND, [EXPLICIT]), (CT, [EXPLICIT])]) as wire:
        for image in [instance() for _ in range(25)]:
            assert wire.store(image).Status == 0
            wire.send(*find_pdus(wire, PatientID=image.PatientID))

            assert [wire.message().command_set.Status for _ in range(2)] == [0xFF00, 0]
