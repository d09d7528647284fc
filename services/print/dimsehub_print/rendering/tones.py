"""From a pixel to its density, and from that to the grey that stands for it on a page.

A page's greys are the P-values of a `medium`. So a film that asks for just that medium keeps its
pixel values, and one with a narrower range gets duller blacks and whites, as it would on film.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dimsehub.dicom.printing.film import Film, ImageBox, Lut
from dimsehub_print.rendering.gsdf import Levels, ViewingConditions

WHITE = 0xFFFF


def page_conditions(film: Film, *, usual: bool = True) -> ViewingConditions:
    """The virtual printer's, or else the film's own, widened so that no image is clipped."""
    own = ViewingConditions.of(film.usual if usual else film.values)
    asked = [
        ViewingConditions.of(film.values),
        *(_viewing(film, box) for box in film.boxes.values()),
    ]
    return own._replace(
        lightest=min(each.lightest for each in (own, *asked)),
        darkest=max(each.darkest for each in (own, *asked)),
    )


def grey_of(density: str, film: Film, medium: ViewingConditions) -> int:
    """Of a border or an empty box."""
    own = ViewingConditions.of(film.values)
    hundredths = {"BLACK": own.darkest, "WHITE": own.lightest}.get(density)
    return round(float(medium.p_value(int(density) if hundredths is None else hundredths)) * WHITE)


def table_for(film: Film, box: ImageBox, medium: ViewingConditions) -> NDArray[Any]:
    """The grey of each pixel value: polarity, then the LUT, then the GSDF (PS3.4 H.2.1.2)."""
    picture, viewing = box.picture, _viewing(film, box)
    levels: Levels = np.linspace(0, 1, 1 << picture.bits_stored)
    if (picture.photometric == "MONOCHROME1") != (box.values.get("Polarity") == "REVERSE"):
        levels = levels[::-1]
    lut = box.lut or film.lut or Lut()
    if picture.is_colour or (lut == Lut() and viewing == medium and picture.bits_stored == 8):
        return np.rint(levels * 0xFF).astype("u1")
    if lut.shape == "LIN OD":  # the lowest value stays black (PS3.4 H.4.9.1)
        levels = medium.p_value(viewing.darkest + levels * (viewing.lightest - viewing.darkest))
    else:
        levels = _p_values(lut, levels)
        levels = levels if viewing == medium else medium.p_value(viewing.density(levels))
    return np.rint(levels * WHITE).astype("u2")


def _p_values(lut: Lut, levels: Levels) -> Levels:
    if lut.table:  # which may have been made for pixels of another depth
        entries = np.rint(levels * (len(lut.table) - 1)).astype(int)
        return np.asarray(np.array(lut.table)[entries] / ((1 << lut.bits) - 1))
    return 1 - levels if lut.shape == "INVERSE" else levels


def _viewing(film: Film, box: ImageBox) -> ViewingConditions:
    """An N-SET of the film can leave a box's own limit on the wrong side of the film's other."""
    own = ViewingConditions.of(film.values | box.values)
    return own if own.lightest < own.darkest else ViewingConditions.of(film.values)
