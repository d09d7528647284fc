"""This module maps a pixel value to its density on film, and that density to a grey on a page.

The greys of a page are P-values under the viewing conditions of the page. A film that has the same
conditions keeps its pixel values. A film with a narrower density range gets duller blacks and
whites, as it would on a real printer.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dimsehub.dicom.printing.film import Film, ImageBox, PresentationLut
from dimsehub_print.rendering.gsdf import FloatArray, ViewingConditions

WHITE = 0xFFFF


def page_conditions(film: Film, *, use_printer_defaults: bool = True) -> ViewingConditions:
    """Return the viewing conditions for the page that shows this film.

    They are the defaults of the virtual printer or, without `use_printer_defaults`, the film's own.
    The density range is then widened so that no image is clipped.
    """
    base = ViewingConditions.from_attributes(film.usual if use_printer_defaults else film.values)
    candidates = [base, ViewingConditions.from_attributes(film.values)]
    candidates += [_box_conditions(film, box) for box in film.boxes.values()]
    return base._replace(
        min_density=min(conditions.min_density for conditions in candidates),
        max_density=max(conditions.max_density for conditions in candidates),
    )


def grey_for_density(density: str, film: Film, page: ViewingConditions) -> int:
    """Return the grey for a Border Density or an Empty Image Density: BLACK, WHITE or a number."""
    film_conditions = ViewingConditions.from_attributes(film.values)
    if density == "BLACK":
        hundredths = film_conditions.max_density
    elif density == "WHITE":
        hundredths = film_conditions.min_density
    else:
        hundredths = int(density)
    return round(float(page.p_value(hundredths)) * WHITE)


def grey_lookup_table(film: Film, box: ImageBox, page: ViewingConditions) -> NDArray[Any]:
    """Return the grey on the page for each pixel value of an image box.

    The table applies the polarity, then the Presentation LUT, then the GSDF (PS3.4 H.2.1.2).
    """
    picture = box.picture
    conditions = _box_conditions(film, box)
    lut = box.lut or film.lut or PresentationLut()
    levels: FloatArray = np.linspace(0, 1, 1 << picture.bits_stored)
    is_monochrome1 = picture.photometric == "MONOCHROME1"
    is_reversed = box.values.get("Polarity") == "REVERSE"
    if is_monochrome1 != is_reversed:
        levels = levels[::-1]

    keeps_its_values = lut == PresentationLut() and conditions == page
    if picture.is_colour or (keeps_its_values and picture.bits_stored == 8):
        return np.rint(levels * 0xFF).astype("u1")
    if lut.shape == "LIN OD":  # The lowest value stays black (PS3.4 H.4.9.1).
        density_range = conditions.max_density - conditions.min_density
        levels = page.p_value(conditions.max_density - levels * density_range)
    else:
        levels = _apply_presentation_lut(lut, levels)
        if conditions != page:
            levels = page.p_value(conditions.density(levels))
    return np.rint(levels * WHITE).astype("u2")


def _apply_presentation_lut(lut: PresentationLut, levels: FloatArray) -> FloatArray:
    if lut.table:
        # Scale the indexes, because the table may have been made for another bit depth.
        indexes = np.rint(levels * (len(lut.table) - 1)).astype(int)
        return np.asarray(np.array(lut.table)[indexes] / ((1 << lut.bits) - 1))
    return 1 - levels if lut.shape == "INVERSE" else levels


def _box_conditions(film: Film, box: ImageBox) -> ViewingConditions:
    """Return the viewing conditions of an image box, or the film's if the box's range is empty.

    A box might set only one density limit. A later N-SET of the film can then move the second limit
    past the first.
    """
    conditions = ViewingConditions.from_attributes(film.values | box.values)
    if conditions.min_density < conditions.max_density:
        return conditions
    return ViewingConditions.from_attributes(film.values)
