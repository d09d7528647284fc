"""These tests show stored instances as pictures, headers, reports and PDFs."""

import base64
import io

import numpy as np
import pydicom
import pytest
from PIL import Image
from pydicom import uid

from tests.support import dcmtk, doses, peers
from tests.support.http_api import call_api, call_single, error_message, post
from tests.support.instances import PYDICOM_FILES, instance, new_uid, vendor_instances, write
from tests.support.presentation_states import dsa_run, presentation_state_for
from tests.support.print_peers import ramp

RAMP = {"side": 64, "PixelData": ramp(bits=12).tobytes(), "BitsStored": 12, "HighBit": 11}
WINDOW = {"WindowCenter": 40, "WindowWidth": 900}
RESCALE = {"RescaleIntercept": -1024, "RescaleSlope": 0.5}
NEGATIVE = {"PhotometricInterpretation": "MONOCHROME1"}
CURVE = (np.sqrt(np.arange(2048) / 2047) * 4095).astype("u2").tobytes()
TABLE = [{"LUTDescriptor": [2048, 1000, 12], "LUTData": CURVE}]
BYTES = [
    {"LUTDescriptor": [2048, 1000, 8], "LUTData": (np.arange(2048) // 8).astype("u1").tobytes()}
]
BELOW_ZERO = [{"LUTDescriptor": [2048, -1000 & 0xFFFF, 12], "LUTData": CURVE}]
SIGNED = {"PixelRepresentation": 1, "PixelData": (ramp(bits=12).astype("i2") - 2048).tobytes()}
OWN_WINDOW = "+Wi", 1


@pytest.fixture(scope="module")
def more_services():
    return ("console",)


def picture(hub, image, **question):
    answer = call_single(hub, "storage/picture", instance=image.SOPInstanceUID, **question)
    return np.asarray(Image.open(io.BytesIO(base64.urlsafe_b64decode(answer["data"]))), int), answer


def distance(ours, path, tmp_path, *options):
    dcmtk.run("dcmj2pnm", "-O", "+op", *options, path, tmp_path / "theirs.pnm")
    return np.abs(ours - np.asarray(Image.open(tmp_path / "theirs.pnm"))).max()


@pytest.mark.parametrize(
    ("values", "question", "options"),
    [
        (WINDOW | RESCALE, {}, OWN_WINDOW),
        (WINDOW | RESCALE | NEGATIVE, {}, OWN_WINDOW),
        (WINDOW | NEGATIVE | {"PresentationLUTShape": "INVERSE"}, {}, OWN_WINDOW),
        (WINDOW | SIGNED, {}, OWN_WINDOW),
        (NEGATIVE, {}, ["+Wm"]),
        (RESCALE | NEGATIVE, {"window": {"center": -200, "width": 700}}, ["+Ww", -200, 700]),
        ({"ModalityLUTSequence": TABLE, "WindowCenter": 2000, "WindowWidth": 3000}, {}, OWN_WINDOW),
        ({"VOILUTSequence": BYTES}, {}, ["+Wl", 1]),
        (
            {"VOILUTSequence": BELOW_ZERO, "RescaleIntercept": -1024, "RescaleSlope": 1},
            {},
            ["+Wl", 1],
        ),
        (WINDOW | {"RescaleIntercept": "", "RescaleSlope": ""}, {}, OWN_WINDOW),
        ({"VOILUTSequence": TABLE} | NEGATIVE, {}, ["+Wl", 1]),
        ({"VOILUTSequence": TABLE, "RescaleIntercept": 500, "RescaleSlope": 1}, {}, ["+Wl", 1]),
    ],
)
def test_grey_levels_are_those_of_dcmtk(embedded, tmp_path, values, question, options):
    (path,) = write(tmp_path, [image := instance(**RAMP | values)])
    peers.store_ok(embedded, image)

    ours, _ = picture(embedded, image, **question)

    assert np.ptp(ours) > 100 and distance(ours, path, tmp_path, *options) <= 2


@pytest.mark.parametrize(
    ("name", "frame"),
    [
        ("examples_palette.dcm", 1),
        ("ExplVR_BigEnd.dcm", 1),  # one plane after the other
        ("SC_ybr_full_422_uncompressed.dcm", 1),
        ("SC_rgb_rle_16bit_2frame.dcm", 2),
        ("examples_ybr_color.dcm", 17),
    ],
)
def test_colours_and_frames_are_those_of_dcmtk(embedded, tmp_path, name, frame):
    image = pydicom.dcmread(PYDICOM_FILES / name)
    image.SOPInstanceUID = new_uid()
    peers.store_ok(embedded, image)

    ours, answer = picture(embedded, image, frame=frame)

    assert not answer["is_grey"]
    assert distance(ours, PYDICOM_FILES / name, tmp_path, "+F", frame) <= 3


def test_the_vendors_images_look_as_in_dcmtk(embedded, tmp_path):
    images = {path: pydicom.dcmread(path) for path in vendor_instances()}
    images = {path: image for path, image in images.items() if "PixelData" in image}
    dcmtk.storescu(embedded, images)

    for path, image in images.items():
        last = int(image.get("NumberOfFrames", 1))
        ours, answer = picture(embedded, image, frame=last)
        is_jpeg_2000 = image.file_meta.TransferSyntaxUID in uid.JPEG2000TransferSyntaxes
        if not (is_jpeg_2000 or "SegmentedRedPaletteColorLookupTableData" in image):  # not in DCMTK
            window = ["+Ww", *answer["window"].values()] if answer["window"] else []
            assert distance(ours, path, tmp_path, "+F", last, *window) <= 3, path.name


def test_a_run_has_thumbnails_its_speed_and_a_last_frame(embedded):
    frames = np.repeat(np.array([0, 100, 200], "u2"), 64 * 64).tobytes()
    window = {"WindowCenter": 128, "WindowWidth": 256}
    run = instance(side=64, NumberOfFrames=3, FrameTime=40, PixelData=frames, **window)
    peers.store_ok(embedded, run, report := doses.report())

    small, answer = picture(embedded, run, frame=2, side=16, form="jpeg")

    assert (small.shape, small.mean(), answer["frame_time"]) == ((16, 16), 100, 40)
    for wrong, cause in (run, "last frame"), (report, "no pixel data"), (instance(), "no instance"):
        assert cause in error_message(
            embedded, "storage/picture", instance=wrong.SOPInstanceUID, frame=4
        )


def test_a_header_is_a_tree_and_a_report_is_text(embedded):
    event = doses.irradiation("1e-4", protocol="<i>Hüfte")
    report = doses.report(event, SpecificCharacterSet="ISO_IR 100")
    report.private_block(0x0009, "ACME", create=True).add_new(1, "LO", "own")
    peers.store_ok(embedded, report)

    found = call_single(embedded, "storage/describe", instance=report.SOPInstanceUID)

    by_tag = {node["tag"]: node for node in found["header"]}
    assert len(by_tag) == len(report) and by_tag["(0009,1001)"]["value"] == "own"
    assert by_tag["(0008,0016)"]["value"].endswith("(X-Ray Radiation Dose SR Storage)")
    assert [each["name"] for each in by_tag["(0040,A730)"]["children"]] == ["Item 1"]
    said = [each["value"] for each in found["report"]["children"][0]["children"]]
    assert (said[0], said[3]) == ("<i>Hüfte", "1e-4 Gy.m2")


def test_a_pdf_is_returned_unchanged_and_no_other_content_is_served_as_one(embedded):
    content = b"%PDF-1.4 of odd length."
    held = {"EncapsulatedDocument": content + b"\0", "EncapsulatedDocumentLength": len(content)}
    letter = instance(SOPClassUID=uid.EncapsulatedPDFStorage, **held)
    peers.store_ok(
        embedded, letter, other := instance(SOPClassUID=uid.EncapsulatedCDAStorage, **held)
    )

    response = post(embedded, "storage/document", instance=letter.SOPInstanceUID)

    assert (response.content, response.headers["content-type"]) == (content, "application/pdf")
    assert "does not contain a PDF" in error_message(
        embedded, "storage/document", instance=other.SOPInstanceUID
    )


def test_a_picture_follows_the_switches_and_a_presentation_state(hub):
    run, other = dsa_run(), instance()
    older = presentation_state_for(run, ImageRotation=90, ContentLabel="TURNED")
    newer = presentation_state_for(run, PresentationCreationDate="20270101")
    peers.store_ok(hub, run, other, older, newer)

    listed = call_api(hub, "storage/presentations", study=run.StudyInstanceUID)

    assert [each["label"] for each in listed] == ["AS_LAST_SEEN", "TURNED"]
    assert listed[1]["instances"] == [run.SOPInstanceUID]
    subtracted, answer = picture(hub, run, frame=3)
    assert answer["is_subtracted"] and np.ptp(subtracted[0]) == 0
    assert np.ptp(picture(hub, run, frame=3, subtract=False)[0][0]) > 200
    turned, answer = picture(hub, run, presentation=older.SOPInstanceUID)
    assert not answer["is_subtracted"] and np.ptp(turned[0]) == 0 < np.ptp(turned[:, 0])
    wrong = {"instance": other.SOPInstanceUID, "presentation": older.SOPInstanceUID}
    assert "does not apply to this image" in error_message(hub, "storage/picture", **wrong)


def test_a_long_sequence_is_described_a_page_at_a_time(embedded):
    groups = [{"FrameVOILUTSequence": [{"WindowCenter": n, "WindowWidth": 9}]} for n in range(450)]
    image = instance(
        NumberOfFrames=450, PerFrameFunctionalGroupsSequence=groups, PixelData=bytes(128 * 450)
    )
    peers.store_ok(embedded, image)
    tag, items, wanted = "(5200,9230)", [], {"start": 0}

    while wanted["start"] is not None:
        header = call_single(embedded, "storage/describe", instance=image.SOPInstanceUID, **wanted)[
            "header"
        ]
        (node,) = (each for each in header if each["tag"] == tag)
        assert node["value"] == "450 items" and len(node["children"]) <= 200
        items, wanted = items + node["children"], {"sequence": tag, "start": node["more_from"]}

    centers = [float(item["children"][0]["children"][0]["children"][0]["value"]) for item in items]
    assert centers == [*range(450)] and items[-1]["name"] == "Item 450"
    assert picture(embedded, image, frame=400)[1]["window"]["center"] == 399


def test_a_report_that_is_too_long_says_what_it_leaves_out(embedded):
    report = doses.report(*[{"ValueType": "TEXT", "TextValue": "A"}] * 5003)
    peers.store_ok(embedded, report)

    found = call_single(embedded, "storage/describe", instance=report.SOPInstanceUID)["report"]

    *shown, note = found["children"]
    assert [each["value"] for each in shown] == ["A"] * 5000 and "3 items more" in note["name"]
