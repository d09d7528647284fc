"""These tests check films as PDFium draws their PDFs, and as we rasterise them."""

import io
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dimsehub.dicom.printing.film import BoxImage, ImageBox, PresentationLut
from dimsehub.dicom.printing.formats import normalize_display_format, normalize_film_size_id
from dimsehub.dicom.printing.layout import FilmLayout
from dimsehub.dicom.printing.values import ALL_VALUES
from dimsehub.errors import UsageError
from dimsehub.settings import Printer
from dimsehub.util.text_images import TextRenderer
from dimsehub_print.rendering.gsdf import ViewingConditions, luminance
from dimsehub_print.rendering.page import build_page
from dimsehub_print.rendering.pdf import write_pdf
from dimsehub_print.rendering.raster import rasterise
from dimsehub_print.rendering.tones import page_conditions
from tests.support import dcmtk
from tests.support.print_peers import embedded_images, page_sizes, ramp, rendered

# PS3.14 Table D.2-1, at every fifteenth P-value.
DENSITIES = [3.000, 2.429, 2.135, 1.920, 1.742, 1.586, 1.444, 1.311, 1.186]
DENSITIES += [1.066, 0.951, 0.838, 0.728, 0.620, 0.513, 0.408, 0.304, 0.200]
STANDARD_FILM = ViewingConditions(20, 300, 2000, 10)


class Sheet:
    """This sheet is 20 by 30 cm, with 10 pixels per millimetre."""

    def __init__(self, layout="STANDARD\\1,1", lut=None, **values):
        chosen = {"ImageDisplayFormat": layout, "FilmSizeID": "20CMX30CM"} | values
        self.film, self.spool = Printer(dpi=254).blank_film(chosen), b""
        self.film.lut = lut

    def put(self, pixels, position=1, photometric="MONOCHROME2", aspect=1, **values):
        picture = BoxImage(
            rows=len(pixels),
            columns=pixels.shape[1],
            bits_allocated=8 * pixels.itemsize,
            bits_stored=8 if pixels.itemsize == 1 else 12,
            photometric="RGB" if pixels.ndim == 3 else photometric,
            aspect=aspect,
            offset=len(self.spool),
        )
        self.film.boxes[position] = ImageBox(values=values, picture=picture)
        self.spool += pixels.tobytes()
        return self

    def page(self):
        return build_page(
            self.film,
            lambda: io.BytesIO(self.spool),
            TextRenderer(None),
            page_conditions(self.film),
        )

    def pdf(self):
        write_pdf([self.page()], (file := io.BytesIO()).write)
        return io.BytesIO(file.getvalue())

    def drawings(self):
        """Return the PDF and the raster, each in grey at 2 pixels per millimetre."""
        return rendered(self.pdf().getvalue())[..., 0], rasterise(
            self.page(), 8, in_colour=False, scale=0.2
        ).astype(int)


def flat(grey, rows=40, columns=40):
    return np.full((rows, columns), grey, "u1")


def extent(mask):
    """Return the left, top, width and height in millimetres."""
    rows, columns = np.nonzero(mask)
    sides = columns.min(), rows.min(), np.ptp(columns) + 1, np.ptp(rows) + 1
    return pytest.approx([side / 2 for side in sides], abs=1.1)


def test_the_gsdf_gives_the_tables_of_the_standard():
    assert luminance([1, 1023]) == pytest.approx([0.0500, 3993.404], rel=1e-3)  # Table B-1
    assert STANDARD_FILM.density(np.arange(0, 256, 15) / 255) / 100 == pytest.approx(
        DENSITIES, abs=0.0015
    )


@pytest.mark.parametrize(
    "viewing",
    [
        ViewingConditions(50, 200, 2000, 10),
        ViewingConditions(10, 360, 3500, 2),
        ViewingConditions(5, 180, 150, 0),
    ],
)
def test_the_gsdf_agrees_with_dcmtk_under_other_light(viewing, tmp_path):
    light = ["+Ci", viewing.illumination, "+Ca", viewing.ambient_light, "+Og", tmp_path / "curve"]
    dcmtk.run("dcmdspfn", "+Io", viewing.min_density / 100, viewing.max_density / 100, *light)
    lines = [line.split() for line in (tmp_path / "curve").read_text().splitlines()]
    theirs = [float(line[1]) for line in lines if line and line[0].isdecimal()]

    ours = viewing.ambient_light + viewing.illumination * 10 ** (
        -viewing.density(np.arange(256) / 255) / 100
    )

    assert ours == pytest.approx(theirs, rel=0.004)


@pytest.mark.parametrize(
    ("name", "size"),
    {
        "8INX10IN": (203.2, 254),
        "8_5INX11IN": (215.9, 279.4),
        "10INX12IN": (254, 304.8),
        "10INX14IN": (257, 364),
        "11INX11IN": (279.4, 279.4),
        "11INX14IN": (279.4, 355.6),
        "11INX17IN": (279.4, 431.8),
        "14INX14IN": (355.6, 355.6),
        "14INX17IN": (355.6, 431.8),
        "24CMX24CM": (240, 240),
        "24CMX30CM": (240, 300),
        "A3": (297, 420),
        "A4": (210, 297),
        "A5": (148, 210),
        "Letter": (215.9, 279.4),
        "Legal": (215.9, 355.6),
        "8.5INX11IN": (215.9, 279.4),
    }.items(),
)
def test_a_page_has_its_true_size(name, size):
    for orientation, expected in ("PORTRAIT", size), ("LANDSCAPE", size[::-1]):
        sheet = Sheet(FilmSizeID=normalize_film_size_id(name), FilmOrientation=orientation)
        assert page_sizes(sheet.pdf()) == [expected]


@pytest.mark.parametrize(
    ("layout", "centres"),
    [
        ("STANDARD\\2,3", [(50, 50), (150, 50), (50, 150), (150, 150), (50, 250), (150, 250)]),
        ("ROW\\1,2", [(100, 75), (50, 225), (150, 225)]),
        ("COL\\2,1", [(50, 75), (50, 225), (150, 150)]),
    ],
)
def test_boxes_are_numbered_along_rows_or_down_columns(layout, centres):
    sheet, greys = Sheet(layout), [40 * (n + 1) for n in range(len(centres))]
    for position, grey in enumerate(greys, 1):
        sheet.put(flat(grey), position)

    assert len(FilmLayout(sheet.film).boxes) == len(centres)
    for drawing in sheet.drawings():
        assert [drawing[2 * y, 2 * x] for x, y in centres] == greys


@pytest.mark.parametrize(
    ("values", "expected", "status"),
    [
        ({}, [0, 100, 200, 100], 0),
        ({"aspect": 4}, [25, 0, 150, 300], 0),
        ({"RequestedImageSize": "80"}, [60, 130, 80, 40], 0),
        ({"MagnificationType": "NONE"}, [80, 140, 40, 20], 0),
        ({"RequestedImageSize": "400"}, [0, 100, 200, 100], 0xB604),
        (
            {"RequestedImageSize": "400", "RequestedDecimateCropBehavior": "DECIMATE"},
            [0, 100, 200, 100],
            0xB60A,
        ),
        (
            {"RequestedImageSize": "400", "RequestedDecimateCropBehavior": "CROP"},
            [0, 50, 200, 200],
            0xB609,
        ),
    ],
)
def test_an_image_has_the_requested_size(values, expected, status):
    sheet = Sheet().put(flat(200, 200, 400), **values)

    assert FilmLayout(sheet.film).place(1, sheet.film.boxes[1]).status == status
    assert all(extent(drawing > 100) == expected for drawing in sheet.drawings())


@pytest.mark.parametrize("kind", ["REPLICATE", "CUBIC"])
def test_cropping_keeps_the_middle_and_stays_in_its_box(kind):
    crop = {"RequestedImageSize": "199", "RequestedDecimateCropBehavior": "CROP"}
    sheet = Sheet("STANDARD\\2,1", MagnificationType=kind).put(ramp(64, 256), **crop)

    for drawing in sheet.drawings():
        assert list(drawing[300, [2, 100, 196, 220]]) == pytest.approx([65, 128, 190, 0], abs=3)


def test_the_magnification_types_differ_as_they_should():
    def across_an_edge(kind):
        return [
            d[300]
            for d in Sheet(MagnificationType=kind)
            .put(np.array([[64, 64, 192, 192]] * 4, "u1"))
            .drawings()
        ]

    for replicated, bilinear, cubic in zip(
        *map(across_an_edge, ("REPLICATE", "BILINEAR", "CUBIC")), strict=True
    ):
        assert (replicated[190], replicated[210]) == (64, 192)
        assert bilinear[175] == pytest.approx(96, abs=2) and bilinear[5:-5].max() == 192
        assert cubic.max() > 195  # only a cubic overshoots


@pytest.mark.parametrize("bits", [8, 12])
@pytest.mark.parametrize("photometric", ["MONOCHROME1", "MONOCHROME2"])
@pytest.mark.parametrize("polarity", ["NORMAL", "REVERSE"])
def test_every_pixel_is_in_the_pdf(bits, photometric, polarity):
    top = (1 << bits) - 1
    pixels = (
        np.random.default_rng(1).integers(0, top + 1, (90, 70)).astype("u1" if bits == 8 else "u2")
    )
    sheet = Sheet(MagnificationType="REPLICATE")
    sheet.put(pixels | (0xA000 if bits == 12 else 0), photometric=photometric, Polarity=polarity)

    (found,) = embedded_images(sheet.pdf())

    is_negative = (photometric == "MONOCHROME1") != (polarity == "REVERSE")
    levels = np.rint(found / np.iinfo(found.dtype).max * top)
    assert np.array_equal(levels, top - pixels if is_negative else pixels)


def densities_on(sheet):
    """Return the density of each pixel of a ramp, as printed on the standard's film."""
    (found,) = embedded_images(sheet.put(ramp(2, 256), MagnificationType="NONE").pdf())
    return STANDARD_FILM.density(found[0] / np.iinfo(found.dtype).max)


def test_density_range_light_and_luts_go_through_the_gsdf():
    p_values = np.arange(256) / 255
    narrow = densities_on(Sheet(MinDensity="50", MaxDensity="200"))
    dim = densities_on(Sheet(Illumination="500", ReflectedAmbientLight="40"))
    linear = densities_on(Sheet(lut=PresentationLut(shape="LIN OD")))
    squared = PresentationLut(shape=None, table=[round(p * p * 1023) for p in p_values], bits=10)

    assert narrow == pytest.approx(ViewingConditions(50, 200, 2000, 10).density(p_values), abs=0.05)
    assert dim == pytest.approx(ViewingConditions(20, 300, 500, 40).density(p_values), abs=0.05)
    assert linear == pytest.approx(np.linspace(300, 20, 256), abs=0.05)
    assert densities_on(Sheet(lut=squared)) == pytest.approx(
        STANDARD_FILM.density(p_values**2), abs=1
    )
    assert len(set(densities_on(Sheet(MinDensity="5", MaxDensity="380")))) == 256  # nothing clips


def test_the_border_empty_boxes_and_trim_are_drawn():
    sheet = Sheet("STANDARD\\1,2", BorderDensity="WHITE", EmptyImageDensity="174", Trim="YES")
    sheet.put(flat(128), RequestedImageSize="100")

    for drawing in sheet.drawings():
        assert (drawing[10, 10], drawing[150, 200]) == (255, 128)
        assert drawing[450, 200] == pytest.approx(60, abs=1)  # 1.742 is P-value 60 in Table D.2-1
    line = rasterise(sheet.page(), 8, in_colour=False)[750, 495:502]
    assert list(line) == [255, 255, 0, 0, 0, 128, 128]


def test_annotations_are_drawn_in_their_places_and_clear_of_the_images():
    sheet = Sheet(AnnotationDisplayFormatID="1").put(flat(0, 100, 10))
    sheet.film.annotations = {1: "Müller", 6: "Иванов 山田"}

    for drawing in sheet.drawings():
        quarters = [
            part.max() > 150
            for band in (drawing[:14], drawing[-14:])
            for part in np.array_split(band, 2, 1)
        ]
        assert quarters == [True, False, False, True] and drawing[16:-16].max() == 0


def test_a_letter_that_the_font_lacks_is_transliterated_and_a_long_line_is_not_cut():
    def ink(*texts):
        return TextRenderer(None).line(texts, 400, 30)

    assert np.array_equal(ink("山", "", ""), ink("Shan", "", ""))
    assert not np.array_equal(ink("Ж", "", ""), ink("Zh", "", ""))
    assert not ink("W" * 64, "", "")[:, -3:].any()


def test_a_sites_font_is_used_and_a_file_that_is_not_a_font_is_refused(tmp_path):
    bold = Path(files("font_roboto") / "files" / "Roboto-Black.ttf")
    heavy, usual = (
        TextRenderer(each).line(["Doe", "", ""], 400, 30).sum() for each in (bold, None)
    )
    assert heavy > 1.3 * usual

    (text := tmp_path / "notes.ttf").write_text("no font")
    for path in (text, tmp_path / "absent.ttf"):
        with pytest.raises(UsageError, match=r"`print\.font`"):
            TextRenderer(path)


@given(
    st.sampled_from(["STANDARD", "ROW", "COL"]),
    st.lists(st.integers(0, 21), min_size=1, max_size=4),
    st.floats(0.01, 100),
)
def test_boxes_never_overlap_and_an_image_stays_in_its_box(kind, counts, aspect):
    if not (name := normalize_display_format(f"{kind}\\{','.join(map(str, counts))}")):
        assert not all(0 < count <= 20 for count in counts) or (
            kind == "STANDARD" and len(counts) != 2
        )
        return
    sheet = Sheet(name).put(flat(1), aspect=aspect)
    layout = FilmLayout(sheet.film)
    covered = np.zeros(layout.page[:1:-1], "u1")
    for x, y, width, height in layout.boxes:
        covered[y : y + height, x : x + width] += 1

    assert len(layout.boxes) == (counts[0] * counts[1] if kind == "STANDARD" else sum(counts))
    assert covered.max() == 1 and all(box.within(layout.page) == box for box in layout.boxes)
    placed = layout.place(1, sheet.film.boxes[1]).area
    assert placed.within(layout.boxes[0]) == placed


@given(
    st.sampled_from(sorted(ALL_VALUES)),
    st.from_regex(r"[0-9INCMXA_.+e ]{1,9}|.{1,4}", fullmatch=True),
)
def test_parsing_a_parsed_value_again_does_not_change_it(keyword, value):
    if (spelt := ALL_VALUES[keyword](value)) is not None:
        assert ALL_VALUES[keyword](spelt) == spelt
