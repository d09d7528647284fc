"""WADO-RS for frames, bulk data, rendered resources and thumbnails."""

import io

import imagecodecs
import numpy as np
import pydicom
import pytest
from PIL import Image
from pydicom import uid
from pydicom.encaps import encapsulate, generate_frames
from pydicom.pixels import pack_bits

from dimsehub.dicom.uids import BIG_ENDIAN, DEFLATED, EXPLICIT, IMPLICIT
from tests.support import dcmtk, peers
from tests.support.code_streams import (
    BARS,
    RAMP,
    as_422,
    compressed,
    encode_with_pillow,
    native,
    pixel_attributes,
)
from tests.support.dicomweb import instance_path, series_path, study_path
from tests.support.instances import PYDICOM_FILES, dataset, instance, write, write_large_multiframe
from tests.support.presentation_states import NO_PIXELS, presentation_state_for
from tests.support.processes import wait_until
from tests.support.wado import (
    OHIF_FRAMES,
    OHIF_FRAMES_QUOTED,
    content_of,
    damage,
    jpeg_ls,
    noise,
    parts_of,
    picture_in,
    same_series,
    video,
)

FRAMES = noise(3, 16, 20)
PNG = {"Accept": "image/png"}
OCTETS = {"Accept": "application/octet-stream"}


@pytest.fixture(scope="module")
def web(embedded_web):
    return embedded_web


@pytest.fixture
def store(web, tmp_path):
    """Store instances, and return the path of the first."""

    def store(*images):
        web.c_store(tmp_path, images)
        return instance_path(images[0])

    return store


def multipart(part_type):
    return {"Accept": f'multipart/related; type="{part_type}"'}


def contents(response, status=200):
    return [content_of(part) for part in parts_of(response, status)]


def run_of(frames, syntax=EXPLICIT, **values):
    data = frames.byteswap().tobytes() if syntax == BIG_ENDIAN else frames.tobytes()
    made = native(frames[0], **{"NumberOfFrames": len(frames), "PixelData": data} | values)
    made.file_meta.TransferSyntaxUID = syntax
    return made


def uri_of(image):
    uids = f"studyUID={image.StudyInstanceUID}&seriesUID={image.SeriesInstanceUID}"
    return f"/wado?requestType=WADO&{uids}&objectUID={image.SOPInstanceUID}"


@pytest.mark.parametrize("syntax", [EXPLICIT, IMPLICIT, BIG_ENDIAN, DEFLATED])
def test_native_frames_are_little_endian_and_in_the_requested_order(web, store, syntax):
    path = store(run_of(FRAMES, syntax))
    parts = parts_of(web.get(f"{path}/frames/3,1", {"Accept": OHIF_FRAMES}))
    assert [*map(content_of, parts)] == [FRAMES[2].tobytes(), FRAMES[0].tobytes()]
    assert parts[0].get_param("transfer-syntax") == EXPLICIT
    response = web.get(f"{path}/bulkdata/7FE00010", OCTETS | {"Range": "bytes=3-700"})
    assert response.content == FRAMES.tobytes()[3:701]


def test_frames_of_unusual_native_pixels_are_cut_at_the_right_places(web, store):
    bits = noise(3, 3, 3, dtype="u1") & 1
    one_bit = {"BitsAllocated": 1, "BitsStored": 1, "HighBit": 0, "PixelData": pack_bits(bits)}
    pictures = [as_422(BARS), as_422(BARS[:, ::-1])]
    subsampled = {"PhotometricInterpretation": "YBR_FULL_422", "PixelData": b"".join(pictures)}
    floats = FRAMES.astype("f4")
    cases = [
        (run_of(bits, **one_bit), pack_bits(bits[1], pad=False)),
        (native(BARS, NumberOfFrames=2, **subsampled), pictures[1]),
        (run_of(floats, PixelData=None, FloatPixelData=floats.tobytes()), floats[1].tobytes()),
    ]
    store(*(image for image, _ in cases))
    for image, expected in cases:
        assert contents(web.get(f"{instance_path(image)}/frames/2")) == [expected]


def test_compressed_frames_come_as_stored_decoded_or_converted(web, store):
    image = jpeg_ls(FRAMES)
    streams = list(generate_frames(image.PixelData, number_of_frames=3))
    image.PixelData = encapsulate(streams, fragments_per_frame=2, has_bot=False)
    path = store(image) + "/frames/2"
    as_stored = (OHIF_FRAMES, OHIF_FRAMES_QUOTED, multipart("image/x-jls")["Accept"])
    for accept in as_stored:
        (part,) = parts_of(web.get(path, {"Accept": accept}))
        assert part.get_content_type() == "image/jls"
        assert part.get_param("transfer-syntax") == uid.JPEGLSLossless
        assert content_of(part) == streams[1]
    for headers in (multipart("application/octet-stream"), multipart("*/*")):
        assert contents(web.get(path, headers)) == [FRAMES[1].tobytes()]
    assert web.get(path, {"Accept": "image/jls"}).content == streams[1]
    (converted,) = contents(web.get(path, multipart("image/jp2")))
    assert np.array_equal(imagecodecs.jpeg2k_decode(converted), FRAMES[1])
    assert web.get(path, multipart("image/png")).status_code == 406
    bulk_data = f"{instance_path(image)}/bulkdata/7FE00010"
    assert contents(web.get(bulk_data, multipart("image/jls"))) == streams
    assert contents(web.get(bulk_data)) == [FRAMES.tobytes()]
    tail = web.get(bulk_data, OCTETS | {"Range": "bytes=-700"})
    assert tail.content == FRAMES.tobytes()[-700:]


def test_decoded_frames_have_the_planar_configuration_of_the_header(web, store):
    image = native(BARS)
    image.compress(uid.RLELossless)
    image.PlanarConfiguration = 1
    assert contents(web.get(f"{store(image)}/frames/1")) == [BARS.transpose(2, 0, 1).tobytes()]


def test_wrong_frame_numbers_are_refused(web, store):
    path = store(run_of(FRAMES))
    statuses = {"0": 400, "1,1": 400, "1,": 400, "x": 400, "4": 404, "1,99999": 404}
    for resource in ("", "/rendered", "/thumbnail"):
        found = {each: web.get(f"{path}/frames/{each}{resource}").status_code for each in statuses}
        assert found == statuses
    assert web.get(f"{path}/frames/1,2", OCTETS).status_code == 406


def test_damage_that_occurs_after_a_file_was_verified_fails_only_the_damaged_frame(web, store):
    frames = noise(4, 512, 512)
    path = store(image := run_of(frames))
    assert contents(web.get(f"{path}/frames/4")) == [frames[3].tobytes()]
    damage(web.hub, image, -200_000)
    assert web.get(f"{path}/frames/4").status_code == 500
    assert contents(web.get(f"{path}/frames/1")) == [frames[0].tobytes()]
    damage(web.hub, image, -200_000)
    assert contents(web.get(f"{path}/frames/4")) == [frames[3].tobytes()]


def test_a_very_large_file_is_verified_in_the_background(web, tmp_path):
    file, _ = write_large_multiframe(tmp_path, 130 << 20)
    image = pydicom.dcmread(file, stop_before_pixels=True)
    dcmtk.run("storescu", *dcmtk.to(web.hub), file)
    assert web.request("HEAD", instance_path(image)).status_code == 200
    damage(web.hub, image)
    wait_until(lambda: web.get(f"{instance_path(image)}/frames/1").status_code == 500)


def test_bulk_data_is_found_at_any_depth_and_in_ranges(web, store):
    data = noise(100_000, dtype="u1").tobytes()
    image = compressed(uid.JPEGBaseline8Bit, [encode_with_pillow(RAMP)], RAMP)
    image.ContentSequence = [dataset(), dataset(ContentSequence=[{"ICCProfile": data}])]
    icon = jpeg_ls([RAMP])
    image.IconImageSequence = [dataset(**pixel_attributes(RAMP))]
    image.IconImageSequence[0]["PixelData"] = icon["PixelData"]
    root = f"{web.url}{store(image)}/bulkdata"
    url = f"{root}/0040A730/1/0040A730/0/00282000"
    assert web.client.retrieve_bulkdata(url) == [data]
    assert web.client.retrieve_bulkdata(url, byte_range=(5, 70_000)) == [data[5:70_001]]
    assert web.client.retrieve_bulkdata(f"{root}/00880200/0/7FE00010") == [RAMP.tobytes()]
    response = web.get(url, OCTETS | {"Range": "bytes=99990-200000"})
    assert (response.status_code, response.content) == (206, data[-10:])
    assert response.headers["content-range"] == "bytes 99990-99999/100000"
    response = web.get(url, {"Range": "bytes=100000-"})
    assert (response.status_code, response.headers["content-range"]) == (416, "bytes */100000")
    assert web.get(url, OCTETS | {"Range": "bytes=9-2"}).content == data
    assert web.get(url, multipart("image/jpeg")).status_code == 406
    for missing in ("0040A730", "0040A730/2/00282000", "00282000", "nonsense"):
        assert web.get(f"{root}/{missing}").status_code == 404


def test_a_pdf_and_a_video_can_be_opened_by_a_browser(web, store):
    document = b"%PDF-1.4 odd."
    pdf = instance(
        **NO_PIXELS,
        SOPClassUID=uid.EncapsulatedPDFStorage,
        EncapsulatedDocument=document + b"\0",
        EncapsulatedDocumentLength=len(document),
    )
    clip = video(b"0123456789")
    path = store(pdf, clip)
    for url in (
        f"{path}/rendered",
        f"{path}/bulkdata/00420011?accept=application/pdf",
        uri_of(pdf),
    ):
        response = web.get(url)
        assert (response.headers["content-type"], response.content) == ("application/pdf", document)
    response = web.get(f"{instance_path(clip)}/rendered", {"Range": "bytes=4-"})
    assert response.headers["content-type"].startswith("video/mp4")
    assert (response.status_code, response.content) == (206, b"456789")
    assert web.get(f"{instance_path(clip)}/frames/1").status_code == 406
    for each in (pdf, clip):
        assert picture_in(web.get(f"{series_path(each)}/thumbnail"), "JPEG").size == (128, 128)


@pytest.mark.parametrize(("function", "option"), [("linear", "+Wfl"), ("sigmoid", "+Wfs")])
def test_a_window_gives_the_picture_that_dcmtk_gives(web, store, tmp_path, function, option):
    image = native(RAMP.astype("u2") * 8, RescaleSlope=1, RescaleIntercept=-1000)
    response = web.get(f"{store(image)}/rendered", PNG, window=f"40,400,{function}")
    (file,) = write(tmp_path / "in", [image])
    dcmtk.run("dcm2pnm", "+Ww", 40, 400, option, file, tmp_path / "expected.pgm")
    expected = np.asarray(Image.open(tmp_path / "expected.pgm"), int)
    assert abs(np.asarray(picture_in(response)) - expected).max() <= 1


def test_the_viewport_scales_crops_and_flips(web, store):
    pixels = noise(32, 64, 3, dtype="u1")
    path = store(image := native(pixels))

    def shown(viewport):
        return np.asarray(picture_in(web.get(f"{path}/rendered", PNG, viewport=viewport)))

    assert np.array_equal(picture_in(web.get(f"{path}/rendered", PNG)), pixels)
    assert (shown("16,16").shape, shown("500,64").shape) == ((8, 16, 3), (64, 128, 3))
    assert np.array_equal(shown("10,20,4,2,10,20"), pixels[2:22, 4:14])
    assert np.array_equal(shown("60,30,4,2,,"), pixels[2:, 4:])
    assert np.array_equal(shown("10,20,,,-10,-20"), pixels[19::-1, 9::-1])
    region = web.get(f"{uri_of(image)}&contentType=image/png&region=0.5,0,1,0.25")
    assert np.array_equal(picture_in(region), pixels[:8, 32:])
    assert picture_in(web.get(f"{uri_of(image)}&rows=16"), "JPEG").size == (32, 16)
    assert picture_in(web.get(uri_of(image)), "JPEG").size == (64, 32)
    assert web.get(f"{path}/rendered", viewport="60000,60000").status_code == 413
    coarse, fine = (web.get(f"{path}/rendered", quality=each) for each in (5, 100))
    assert len(coarse.content) < len(fine.content) / 2


def test_invalid_rendering_parameters_are_400(web, store):
    path = store(image := native(RAMP))
    viewports = ("", "5", "0,5", "5,x", "5,5,64,0", "5,5,0,0,0,1", "5,5,nan", "5,5,1,1,1,1,1")
    windows = ("40,400", "40,0,linear", "inf,1,linear", "1,2,cubic")
    queries = [*(f"viewport={each}" for each in viewports), *(f"window={each}" for each in windows)]
    queries += ["quality=0", "quality=101", "annotation="]
    urls = [f"{path}/rendered?{query}" for query in queries]
    for query in ("windowCenter=4", "region=0,0,2,1", "frameNumber=2", "frameNumber=1,2"):
        urls.append(f"{uri_of(image)}&{query}")
    assert {url: web.get(url).status_code for url in urls} == dict.fromkeys(urls, 400)
    assert web.get(f"{path}/rendered", {"Accept": "image/tiff"}).status_code == 406


def test_annotations_are_drawn_along_the_edges(web, store):
    path = store(native(np.zeros((256, 256), "u1"))) + "/rendered"

    def inked(annotation):
        response = web.get(path, PNG, annotation=annotation)
        halves = np.split(np.asarray(picture_in(response)), 2)
        return [half.any() for half in halves], response.headers.get("warning", "")

    assert inked("patient") == ([True, False], "")
    assert inked("technique,patient") == ([True, True], "")
    halves, warning = inked("technique,arrows,\r\n")
    assert halves == [False, True]
    assert warning.endswith('annotation values are not supported: arrows,?"')


def test_several_frames_are_rendered_as_parts_or_as_an_animation(web, store):
    frames = np.stack([np.full((8, 8), value, "u1") for value in (0, 100, 200)])
    image = run_of(frames, WindowCenter=128, WindowWidth=256, FrameTime=50)
    path = store(image, presentation_state_for(image))

    def values(response, status=200):
        pictures = (Image.open(io.BytesIO(each)) for each in contents(response, status))
        return [picture.getpixel((0, 0)) for picture in pictures]

    assert values(web.get(f"{path}/frames/3,2/rendered")) == [200, 100]
    assert values(web.get(f"{series_path(image)}/rendered", multipart("image/png"))) == [
        0,
        100,
        200,
    ]
    whole_study = web.get(f"{study_path(image)}/rendered")
    assert values(whole_study, 206) == [0, 100, 200]
    assert "1 of 2 instances are not images" in whole_study.headers["warning"]
    animation = picture_in(web.get(f"{path}/rendered", {"Accept": "image/gif"}), "GIF")
    assert (animation.n_frames, animation.info["duration"]) == (3, 50)
    assert "first of 3 frames" in web.get(f"{path}/rendered").headers["warning"]
    assert web.get(f"{path}/frames/1,2/rendered", PNG).status_code == 406
    assert picture_in(web.get(f"{uri_of(image)}&frameNumber=3"), "JPEG").getpixel((0, 0)) == 200
    levels = {study_path(image): 100, series_path(image): 100, path: 100, f"{path}/frames/3": 200}
    for level, value in levels.items():
        thumbnail = picture_in(web.get(f"{level}/thumbnail", viewport="40,30"), "JPEG")
        assert (thumbnail.size, thumbnail.getpixel((9, 9))) == ((30, 30), value)


def test_a_presentation_state_is_applied_to_its_image(web, store):
    image, other = native(RAMP), native(RAMP)
    state = presentation_state_for(image, PresentationLUTShape="INVERSE")
    other.update(same_series(image))
    path = store(state, image, other)
    by_uri = f"contentType=image/png&presentationUID={state.SOPInstanceUID}"
    for url in (f"{path}/rendered", f"{uri_of(image)}&{by_uri}"):
        assert np.array_equal(picture_in(web.get(url, PNG)), 255 - RAMP)
    assert web.get(f"{uri_of(other)}&{by_uri}").status_code == 400


def test_a_report_is_rendered_as_text_that_stays_text(web):
    report = pydicom.dcmread(PYDICOM_FILES / "test-SR.dcm")
    report.PatientName = "<script>"
    peers.store_ok(web.hub, report)
    page = web.get(f"{instance_path(report)}/rendered")
    assert page.headers["content-type"] == "text/html; charset=utf-8"
    assert "sandbox" in page.headers["content-security-policy"]
    assert "&lt;script&gt;" in page.text and "<li>Diameter: 3 Length Unit" in page.text
    assert "  Diameter: 3 " in web.get(f"{uri_of(report)}&contentType=text/plain").text
