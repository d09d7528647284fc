"""These tests check the device profiles against their statements, and the objects they make."""

import json
import re
from pathlib import Path

import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from pydicom import uid

from dimsehub.errors import UsageError
from dimsehub_emulator.profiles.attribute_lists import parse_attribute_list
from dimsehub_emulator.profiles.loader import BUILT_IN_PROFILES, load_profile
from dimsehub_emulator.profiles.sr_templates import parse_template
from dimsehub_emulator.step_runner import contexts_of_groups
from tests.support import dcmtk
from tests.support.emulated_exams import DEVICES, EmulatedExam
from tests.support.hubs import dimsehub, toml
from tests.support.instances import PYDICOM_FILES, instance, write
from tests.support.media import dciodvfy_errors, extracted, read_file_set

FACTS = json.loads((Path(__file__).parents[1] / "data" / "devices.json").read_text())
ROOT = Path(__file__).parents[2]


def pairs(groups):
    return [(each, group["syntaxes"]) for group in groups for each in group["classes"]]


@pytest.mark.parametrize("name", FACTS)
def test_contexts_are_those_of_the_statement_in_its_order(name):
    profile = load_profile(name)

    for service, groups in FACTS[name]["proposes"].items():
        own = getattr(profile, {"verification": "echo"}.get(service, service)).proposes
        offers = [(o.abstract_syntax, list(o.transfer_syntaxes)) for o in contexts_of_groups(own)]
        assert [
            (c, s if stated else None)
            for (c, s), (_, stated) in zip(offers, pairs(groups), strict=False)
        ] == pairs(groups)
    assert profile.network.max_pdu == FACTS[name]["max_pdu"]


def test_no_code_knows_a_device_by_name():
    sources = [path.read_text() for path in (ROOT / "tools/emulator").rglob("*.py")]

    assert sources and not re.search("|".join(BUILT_IN_PROFILES), "".join(sources), re.IGNORECASE)


OUTLINES = st.recursive(
    st.dictionaries(st.sampled_from(["PatientID", "Rows", "CodeValue"]), st.just("")),
    lambda inner: st.builds(
        dict.__or__,
        inner,
        st.dictionaries(
            st.sampled_from(["ContentSequence", "ProcedureCodeSequence"]),
            st.lists(inner, max_size=1),
        ),
    ),
)


@given(OUTLINES, st.sampled_from([" ", "\n  ", ", "]))
def test_an_outline_reads_as_it_was_written(outline, gap):
    def written(level):
        return gap.join(k + (f"({written(v[0])})" if v else "") for k, v in level.items())

    assert parse_attribute_list(written(outline)) == outline


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("extends = 'ghost'", "one of artis"),
        ("extends = 'duet'\n[storage]\nwindows = [0, 0]", "Did you mean `storage.window`"),
        ("extends = 'duet'\nworkflow = 'acquire query'", "must be a [query]"),
        ("extends = 'duet'\n[worklist]\nkeys = 'PatientNam'", "Did you mean PatientName"),
        ("extends = 'duet'\n[worklist]\nkeys = 'PatientID(Rows)'", "cannot have brackets"),
        ("extends = 'duet'\n[mpps]\nset = 'ContentSequence(Rows'", "not closed"),
        ("extends = 'duet'\n[storage.on.A7]\nthen = 'abort'", "`storage.on.A7` is invalid"),
        ("extends = 'duet'\n[print.film]\nImageDisplayFormat = '2x2'", "such as 'STANDARD"),
        ("extends = 'duet'\n[modules.image]\nPatientNam = 1", "not a DICOM keyword"),
        ("extends = 'duet'\n[modules_of]\nXA = 'ghost'", "no [modules.ghost]"),
        ("extends = 'duet'\n[templates]\ndose = 'NUM KVP'", "is not a content item"),
        ("model = 'X'", "`manufacturer` is invalid"),
        ("model = X", "line 1"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_remedy(tmp_path, content, expected):
    (path := tmp_path / "own.toml").write_text(content)

    with pytest.raises(UsageError, match=rf"own\.toml.*{re.escape(expected)}"):
        load_profile(str(path))


def test_the_most_specific_reaction_applies(tmp_path):
    on = {key: {"device": key} for key in ("A700", "A7xx", "Cxxx", "warning", "failure")}
    storage = EmulatedExam(tmp_path, "duet", changes={"storage": {"on": on}}).profile.storage

    found = [storage.reaction(code).device for code in (0xA700, 0xA7FF, 0xC123, 0xB007, 0x0111)]

    assert found == list(on)


@pytest.mark.parametrize("name", DEVICES)
def test_the_default_exam_has_pictures_and_goes_on_the_devices_medium(name, tmp_path):
    run = EmulatedExam(tmp_path, name).play()

    for each in (each for each in run.objects() if "PixelData" in each):
        assert np.ptp(each.pixel_array) > 100
    for medium in run.folder.glob("media/*"):
        folder = extracted(medium, tmp_path / "disc") if medium.is_file() else medium
        assert len(read_file_set(folder)) == len(run.objects())
    assert run.report.passed and bool(run.steps("media")) == (name != "veradius")


@pytest.mark.parametrize("kind", ["XA", "RF", "CR", "DX", "CT", "PET", "SC"])
def test_a_profile_without_modules_makes_valid_objects(kind, tmp_path):
    series = {"kind": kind, "description": "Own", "rows": 64, "columns": 64, "bits": 16}
    reports = [{"kind": f"TID {n}", "description": "Dose"} for n in (10001, 10011, 10021)]
    own = {"manufacturer": "M", "model": "X", "ae_title": "OWN", "workflow": "acquire dose"}
    (path := tmp_path / "own.toml").write_text(
        toml(own | {"series": [series], "dose_reports": reports})
    )

    objects = EmulatedExam(tmp_path, str(path)).play().objects()

    assert [dciodvfy_errors(each.filename) for each in objects] == [[]] * (1 if kind == "SC" else 2)
    assert all("Dose Report" in dcmtk.run("dsrdump", e.filename).stdout for e in objects[1:])


ROWS = st.recursive(
    st.just([]),
    lambda rows: st.lists(st.tuples(st.sampled_from(["", "MOD ", "for x "]), rows), max_size=3),
)


@given(ROWS, st.integers(1, 4))
def test_a_template_reads_as_it_was_indented(rows, step):
    def written(level, depth):
        lines = (
            f"{' ' * depth}{start}NUM KVP = 1 kV\n{written(below, depth + step)}"
            for start, below in level
        )
        return "".join(lines)

    def read(row):
        starts = {"HAS CONCEPT MOD": "MOD ", "CONTAINS": ""}
        return [("for x " if c.for_each else starts[c.relationship], read(c)) for c in row.children]

    assert read(parse_template(f"CONTAINER Findings\n{written(rows, step)}")) == rows


def test_the_error_for_an_unknown_exam_lists_the_devices_exams():
    result = dimsehub("emulate", "luminos", "--exam", "biplane", "--only", "media")

    assert result.returncode == 2 and "ortho, or all" in " ".join(result.stderr.split())


def test_images_have_their_real_size(tmp_path):
    objects = EmulatedExam(tmp_path, "veradius", small=False).play().objects()

    found = [
        (e.get("NumberOfFrames"), e.Rows, e.Columns, e.BitsStored, e.Modality) for e in objects
    ]

    assert found == [
        (12, 1024, 1024, 12, "XA"),
        *[(None, 1024, 1280, 12, m) for m in ("XA", "XA", "OT")],
    ]


def test_a_users_own_files_get_the_exams_patient_and_keep_their_pixels(tmp_path):
    first = instance(
        OtherPatientIDs="STRANGER", SpecificCharacterSet="ISO_IR 100", ImageComments="é"
    )
    source = [{"ReferencedSOPInstanceUID": first.SOPInstanceUID}]
    paths = write(
        tmp_path / "in",
        [
            first,
            instance(
                SourceImageSequence=source,
                InstanceNumber=2,
                SeriesInstanceUID=first.SeriesInstanceUID,
            ),
        ],
    )
    paths += [PYDICOM_FILES / f"{n}.dcm" for n in ("MR_small_bigendian", "SC_rgb_rle", "image_dfl")]
    pictures = [np.arange(15, dtype=kind).reshape(3, 5) for kind in ("u1", "u2")]
    pictures.append(np.arange(45, dtype="u1").reshape(3, 5, 3))
    for number, pixels in enumerate(pictures):
        Image.fromarray(pixels).save(tmp_path / f"{number}.png")
    (tmp_path / "notes.txt").write_text("no picture")
    (tmp_path / "cut.png").write_bytes((tmp_path / "2.png").read_bytes()[:-30])
    others = [tmp_path / name for name in ("0.png", "1.png", "2.png", "notes.txt", "cut.png")]
    patient = {"PatientID": "7", "PatientName": "山田^太郎"}

    run = EmulatedExam(tmp_path, "artis", only=(), images=paths + others, patient=patient).play()

    found = [pydicom.dcmread(path) for path in run.folder.glob("objects/*")]
    expected = [pydicom.dcmread(path).pixel_array for path in paths] + pictures
    assert sorted(repr(e.pixel_array.tolist()) for e in found) == sorted(
        repr(e.tolist()) for e in expected
    )
    assert {
        (e.PatientID, str(e.PatientName), e.StudyInstanceUID, "OtherPatientIDs" in e) for e in found
    } == {("7", "山田^太郎", run.report.studies[0], False)}
    one, two = sorted(
        (e for e in found if e.SOPClassUID == uid.CTImageStorage), key=lambda e: e.InstanceNumber
    )
    assert (
        two.SourceImageSequence[0].ReferencedSOPInstanceUID
        == one.SOPInstanceUID
        != first.SOPInstanceUID
    )
    assert one.ImageComments == "é" and one.SeriesInstanceUID == two.SeriesInstanceUID
    assert [dciodvfy_errors(e.filename) for e in found if e.Rows == 3] == [[]] * 3
    assert "cut.png" in run.finding("unreadable").what and not run.report.passed
