"""Rendering of text as pixels, for captions on films and images."""

from collections.abc import Sequence
from functools import lru_cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from anyascii import anyascii
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from dimsehub.errors import UsageError

_ROBOTO = Path(str(files("font_roboto") / "files" / "Roboto-Regular.ttf"))  # Latin, Greek, Cyrillic
_NO_GLYPH = "\uffff"


class TextRenderer:
    """Draws lines of text in the given font, or in Roboto if there is none."""

    def __init__(self, font: Path | None) -> None:
        self._path = font.expanduser() if font else _ROBOTO
        try:
            _load_font(self._path, 12)
        except OSError:
            raise UsageError(f"`print.font`: {font} is not a TrueType or OpenType font.") from None

    def line(self, texts: Sequence[str], width: int, height: int) -> NDArray[Any]:
        """Draw a left-aligned, a centred and a right-aligned text as one line.

        In the result, 255 is ink and 0 is background. Long text is drawn smaller and is never cut
        off.
        """
        texts = [self._drawable(each) for each in texts]
        size = max(height * 0.72, 1)
        pad = height // 5
        left, middle, right = (_load_font(self._path, size).getlength(each) for each in texts)
        text_width = 2 * max(left, right) + middle if middle else left + right
        scale = min((width - 2 * pad) / (text_width + 2 * size), 1)
        font = _load_font(self._path, max(size * scale, 1))
        canvas = Image.new("L", (width, height))
        anchors = (pad, "lm"), (width / 2, "mm"), (width - pad, "rm")
        for text, (x, anchor) in zip(texts, anchors, strict=True):
            ImageDraw.Draw(canvas).text((x, height / 2), text, 255, font, anchor)
        return np.asarray(canvas)

    def _drawable(self, text: str) -> str:
        """Transliterate the characters that the font lacks, which would show as empty boxes."""
        text = " ".join(text.split())
        return "".join(each if _has_glyph(self._path, each) else anyascii(each) for each in text)


def ink_to_pixels(ink: NDArray[Any], paper: int, colour: int) -> NDArray[Any]:
    """Map ink values to pixel values, so that 0 becomes `paper` and 255 becomes `colour`."""
    return np.take(np.rint(np.linspace(paper, colour, 256)).astype("u2"), ink)


def _load_font(path: Path, size: float) -> ImageFont.FreeTypeFont:
    """Load a font. The result is not cached, because a font object is not thread-safe."""
    return ImageFont.truetype(path, size)


@lru_cache(maxsize=4096)
def _has_glyph(path: Path, character: str) -> bool:
    font = _load_font(path, 24)
    glyph, empty_box = (bytes(font.getmask(each)) for each in (character, _NO_GLYPH))
    return character == " " or glyph != empty_box
