"""These tests cover the hub as a Print SCP, in both modes."""

import json
from pathlib import Path

import numpy as np
import pydicom
import pytest
from PIL import Image
from pydicom.datadict import dictionary_VR

from tests.support import dcmtk, print_hub, print_peers
from tests.support.instances import PYDICOM_FILES, dataset, new_uid
from tests.support.peers import BIG_ENDIAN, IMPLICIT
from tests.support.print_hub import NOISE, RGB
from tests.support.print_peers import (
    ANNOTATION,
    COLOUR,
    COLOUR_BOX,
    FILM,
    GREY,
    GREY_BOX,
    LUT,
    PRINTER,
    PRINTER_INSTANCE,
    SESSION,
    device,
    embedded_images,
    page_sizes,
    ramp,
    reference,
    rendered,
)
from tests.support.processes import wait_until

# These fixtures are shared with related test modules.
more_services = print_hub.more_services
hub_settings = print_hub.hub_settings


DEVICES = json.loads((Path(__file__).parents[1] / "data" / "device_workflows.json").read_text())
UNSTATED = {
    "MinDensity": [20],
    "MaxDensity": [310],
    "Illumination": [2000],
    "ReflectedAmbientLight": [10],
}
UNSTATED |= {"PixelAspectRatio": [[1, 1]], "Rows": [600], "Columns": [500]}


def twelve_bits(image):
    return np.rint(image / 0xFFFF * 4095)


@pytest.mark.parametrize("name", DEVICES)
def test_each_device_prints_with_every_value_that_it_can_send(hub, name):
    facts = DEVICES[name]
    tables = [facts[part] for part in ("film_session", "film_box", "image_box")]
    rounds = max(len(values or ()) for table in tables for values in table.values())

    def chosen(table, turn):
        choices = {k: v or UNSTATED.get(k, ["Its own"]) for k, v in table.items()}
        texts = {keyword: values[turn % len(values)] for keyword, values in choices.items()}
        return {k: int(v) if dictionary_VR(k) == "US" else v for k, v in texts.items()}

    with device(hub, facts["print_classes"], facts["print_syntaxes"]) as own:
        for turn in range(rounds if name != "duet" else 10):
            session_values, film_values, image = (chosen(table, turn) for table in tables)
            box = {
                k: image.pop(k)
                for k in (
                    "Polarity",
                    "MagnificationType",
                    "SmoothingType",
                    "ConfigurationInformation",
                )
                if k in image
            }
            pixels = ramp(image.pop("Rows") // 8, image.pop("Columns") // 8, image["BitsStored"])
            made = {}
            for request in facts["print_sequence"]:
                match request.split():
                    case "N-GET", _:
                        found = own.get(PRINTER, PRINTER_INSTANCE, *facts["printer_keys"])
                        assert [e.keyword for e in found if e.value] == sorted(
                            facts["printer_keys"], key=pydicom.tag.Tag
                        )
                        assert found.PrinterStatus == "NORMAL"
                    case "N-CREATE", "FilmSession":
                        own.session, _ = own.create(SESSION, **session_values)
                        made["FilmSession"] = SESSION, own.session
                    case "N-CREATE", "PresentationLUT":
                        made["PresentationLUT"] = (
                            LUT,
                            own.create(LUT, PresentationLUTShape="IDENTITY")[0],
                        )
                        film_values["ReferencedPresentationLUTSequence"] = reference(
                            *made["PresentationLUT"]
                        )
                    case "N-CREATE", _:
                        uid, film = own.film(
                            film_values.pop("ImageDisplayFormat"), None, **film_values
                        )
                        assert own.status.Status == (
                            0xB605 if film_values.get("MaxDensity") == 1000 else 0
                        )
                        made["FilmBox"] = FILM, uid
                    case "N-SET", _:
                        own.fill(film, 1, pixels, None, image, **box)
                        assert own.status.Status in (
                            (0, 0xB604) if "NONE" in str((box, film_values)) else (0,)
                        )
                    case "N-ACTION", kind:
                        own.print(*made[kind], expect=own.status.Status)
                    case "N-DELETE", kind:
                        own.delete(*made[kind])

    wait_until(lambda: [each["state"] for each in own.prints()] == ["done"] * (turn + 1))
    assert len(page_sizes(own.pdf())) == 1 and len(np.unique(rendered(own.pdf()))) > 20


@pytest.mark.parametrize("syntax", [IMPLICIT, BIG_ENDIAN])
def test_grey_and_colour_pixels_arrive_intact_and_a_session_is_one_pdf(hub, syntax):
    with device(hub, [GREY, COLOUR], [syntax]) as own:
        _, grey = own.film("STANDARD\\1,2", MagnificationType="REPLICATE", FilmSizeID="A4")
        own.fill(grey, 1, ramp())
        own.fill(grey, 1, NOISE, item={"PhotometricInterpretation": "MONOCHROME1"})
        own.fill(grey, 2, RGB[..., 0])
        own.meta = COLOUR
        _, colour = own.film("ROW\\2", MagnificationType="REPLICATE", FilmOrientation="LANDSCAPE")
        own.fill(colour, 1, RGB)
        own.fill(colour, 2, RGB, item={"PlanarConfiguration": 1})
        own.film()
        own.print(SESSION, own.session, expect=0xB602)

    kinds = [film.ReferencedImageBoxSequence[0].ReferencedSOPClassUID for film in (grey, colour)]
    assert kinds == [GREY_BOX, COLOUR_BOX]
    pdf = own.pdf()
    assert page_sizes(pdf) == [(210, 297), (431.8, 355.6)]
    deep, shallow = embedded_images(pdf)
    assert np.array_equal(twelve_bits(deep), 4095 - NOISE) and np.array_equal(shallow, RGB[..., 0])
    assert [np.array_equal(each, RGB) for each in embedded_images(pdf, 1)] == [True, True]
    previews = [Image.open(pdf.with_name(f"{pdf.stem}-{n}.png")) for n in (1, 2)]
    assert [(each.mode, each.width > each.height) for each in previews] == [
        ("L", False),
        ("RGB", True),
    ]


def test_a_lut_table_an_annotation_and_an_n_set_take_effect(hub):
    with device(hub, syntaxes=[BIG_ENDIAN]) as own:
        table = {
            "LUTDescriptor": [256, 0, 12],
            "LUTData": np.arange(4080, -1, -16).astype(">u2").tobytes(),
        }
        lut, _ = own.create(LUT, PresentationLUTSequence=[table])
        uid, film = own.film(AnnotationDisplayFormatID="LABEL", MagnificationType="REPLICATE")
        own.fill(film, 1, ramp(8, 256))
        changed = own.set(
            FILM,
            uid,
            dataset(BorderDensity="WHITE", ReferencedPresentationLUTSequence=reference(LUT, lut)),
        )
        note = film.ReferencedBasicAnnotationBoxSequence[0].ReferencedSOPInstanceUID
        own.set(ANNOTATION, note, dataset(AnnotationPosition=5, TextString="Left hip"))
        own.set(FILM, uid, dataset(FilmSizeID="A4"), expect=0x0107)
        own.print(FILM, uid)

    assert (changed.BorderDensity, changed.FilmSizeID) == ("WHITE", "14INX17IN")
    assert list(twelve_bits(embedded_images(own.pdf())[0][0])) == list(range(4080, -1, -16))
    page = rendered(own.pdf())
    assert page[:100].min() == 255 and page[-14:, 300:400].min() < 100


def test_responses_carry_the_values_in_use_unless_the_peer_has_that_turned_off(hub):
    odd = {"FilmSizeID": "CURRENT", "MagnificationType": "SHARPEST", "SmoothingType": "140"}
    with device(hub, called="OFFICE") as own:
        own.session, session = own.create(SESSION, MediumType="TRANSPARENCY", NumberOfCopies=2)
        _, film = own.film("standard/2,3", **odd)
    assert (session.NumberOfCopies, session.MediumType, session.PrintPriority) == (
        2,
        "BLUE FILM",
        "MED",
    )
    assert (film.FilmSizeID, film.MagnificationType, film.BorderDensity) == ("A4", "CUBIC", "WHITE")
    assert len(film.ReferencedImageBoxSequence) == 6

    with device(hub, title="DUET") as own:
        own.session, session = own.create(SESSION, NumberOfCopies=1)
        uid, film = own.film(BorderDensity="12", MaxDensity=999, MediumType="X", FilmSizeID="HUGE")
        answers = [
            session,
            own.fill(film, 1, ramp(8, 64), RequestedImageSize=900),
            own.print(FILM, uid),
        ]
    assert [each.keyword for each in film] == ["ReferencedImageBoxSequence"] and not any(answers)
    assert 100 < rendered(own.pdf())[5, 5, 0] < 140  # 1.2 OD, and not 0.12
    assert "FilmSizeID 'HUGE' is not supported" in own.prints()[-1]["notes"][0]


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"Rows": None}, 0x0120),
        ({"PixelData": None}, 0x0120),
        ({"Columns": 0}, 0x0106),
        ({"PixelData": bytes(100)}, 0x0106),
        ({"BitsAllocated": 12}, 0x0106),
        ({"BitsStored": 12}, 0x0106),
        ({"HighBit": 3}, 0x0106),
        ({"PixelRepresentation": 1}, 0x0106),
        ({"PhotometricInterpretation": "PALETTE COLOR"}, 0x0106),
        ({"SamplesPerPixel": 3}, 0x0106),
    ],
    ids=str,
)
def test_an_invalid_image_box_gets_an_error_that_names_the_attribute(hub, changes, status):
    with device(hub) as own:
        own.fill(own.film()[1], 1, ramp(), status, changes)

    (keyword,) = changes
    assert keyword in own.status.ErrorComment
    assert own.status.AttributeIdentifierList == pydicom.tag.Tag(keyword)


def test_print_errors_have_the_statuses_of_the_standard(hub):
    with device(hub) as own:
        own.create(FILM, 0x0117, ImageDisplayFormat="STANDARD\\1,1")
        own.session, _ = own.create(SESSION, 0xB600, MemoryAllocation=1000)
        own.create(SESSION, 0x0111)
        own.print(SESSION, own.session, 0xC600)
        own.film("STANDARD\\0,2", 0x0106)
        own.film(expect=0x0106, ReferencedPresentationLUTSequence=reference(LUT, new_uid()))
        own.create(FILM, 0x0120, Trim="NO")
        own.create(
            LUT,
            0x0106,
            PresentationLUTSequence=[{"LUTDescriptor": [256, 0, 12], "LUTData": bytes(20)}],
        )
        uid, film = own.film("STANDARD\\1,2", 0xB605, MaxDensity=900)
        assert film.MaxDensity == 400
        own.print(FILM, uid, 0xB603)
        own.print(FILM, uid, 0x0123, action=2)
        own.fill(film, 1, ramp(), 0x0106, ImageBoxPosition=2)
        for behaviour, status in ("FAIL", 0xC603), ("CROP", 0xB609), ("DECIMATE", 0xB60A):
            own.fill(
                film,
                1,
                ramp(),
                status,
                RequestedImageSize=900,
                RequestedDecimateCropBehavior=behaviour,
            )
        box = film.ReferencedImageBoxSequence[0].ReferencedSOPInstanceUID
        own.set(GREY_BOX, box, dataset(ImageBoxPosition=1, BasicGrayscaleImageSequence=[]))
        own.print(FILM, uid, 0xB603)
        own.get(PRINTER, PRINTER_INSTANCE, "PrinterName", "Rows", expect=0x0107)
        own.delete(FILM, uid)
        own.fill(film, 1, ramp(), 0x0112)
        own.print(FILM, uid, 0x0112)
        own.delete(SESSION, own.session)
        own.delete(SESSION, own.session, 0x0112)

    assert own.prints() == []


def test_an_aborted_association_leaves_nothing_behind(hub):
    def traces():
        files = hub.gateway.popen.pid
        links = [
            str(each.readlink()) for each in Path(f"/proc/{files}/fd").iterdir() if each.exists()
        ]
        blobs = [
            path for folder in ("prints", "incoming") for path in hub.blobs.glob(f"{folder}/*")
        ]
        return sum(link.endswith("(deleted)") for link in links), set(blobs)

    wait_until(lambda: not hub.gateway.metric("dimsehub_associations_open"))
    before = traces()
    with device(hub) as own:
        own.fill(own.film()[1], 1, NOISE)
        assert traces() != before
        own.association.abort()

    wait_until(lambda: traces() == before)
    assert own.prints() == []


def test_an_acknowledged_print_survives_a_kill_and_needs_no_print_service(hub, mode):
    if mode == "cluster":
        hub.printing.kill()
    with device(hub) as own:
        assert own.get(PRINTER, PRINTER_INSTANCE).PrinterStatus == "NORMAL"
        own.print_one(NOISE, MagnificationType="NONE")
        hub.gateway.kill()
    for process in dict.fromkeys((hub.gateway, hub.printing)):
        process.launch()
    for process in (hub.gateway, hub.printing):
        process.wait_until_ready()

    assert np.array_equal(twelve_bits(embedded_images(own.pdf())[0]), NOISE)


def test_dcmtk_prints_to_the_hub(hub, tmp_path):
    paths = [PYDICOM_FILES / "CT_small.dcm", PYDICOM_FILES / "MR_small.dcm"]
    options = (
        "--layout",
        1,
        2,
        "--filmsize",
        "8INX10IN",
        "--identity",
        "--magnification",
        "REPLICATE",
    )
    job = print_peers.dcmtk_job(
        tmp_path / "dcmprscu", hub, paths, *options, "--annotation", "A label"
    )

    result = dcmtk.run("dcmprscu", "--session-print", "--label", "Hip", *job)

    assert "E:" not in result.stdout, result.stdout
    own = print_peers.PrintScu(hub, None, "DCMPRSCU", None)
    assert page_sizes(own.pdf()) == [(203.2, 254)] and own.prints()[0]["label"] == "Hip"
    sent = {
        len(each): each for each in (pydicom.dcmread(p).pixel_array for p in tmp_path.rglob("HG_*"))
    }
    ct, mr, label = embedded_images(own.pdf())
    assert (
        all(np.array_equal(twelve_bits(each), sent[len(each)]) for each in (ct, mr)) and label.any()
    )
