"""Text as pixels."""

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


class Lettering:
    def __init__(self, font: Path | None) -> None:
        self._path = font.expanduser() if font else _ROBOTO
        try:
            _font(self._path, 12)
        except OSError:
            raise UsageError(f"`print.font`: {font} is no TrueType or OpenType font.") from None

    def line(self, texts: Sequence[str], width: int, height: int) -> NDArray[Any]:
        """Left, middle and right; 255 is ink. Long text gets smaller, and is never cut."""
        texts = [self._drawable(each) for each in texts]
        size, pad = max(height * 0.72, 1), height // 5
        left, middle, right = (_font(self._path, size).getlength(each) for each in texts)
        needed = (2 * max(left, right) + middle if middle else left + right) + 2 * size
        font = _font(self._path, max(size * min((width - 2 * pad) / needed, 1), 1))
        canvas = Image.new("L", (width, height))
        places = (pad, "lm"), (width / 2, "mm"), (width - pad, "rm")
        for text, (x, anchor) in zip(texts, places, strict=True):
            ImageDraw.Draw(canvas).text((x, height / 2), text, 255, font, anchor)
        return np.asarray(canvas)

    def _drawable(self, text: str) -> str:
        """A letter that the font lacks is spelt in Latin letters, and not left as an empty box."""
        text = " ".join(text.split())
        return "".join(each if _has(self._path, each) else anyascii(each) for each in text)


def inked(ink: NDArray[Any], paper: int, colour: int) -> NDArray[Any]:
    return np.take(np.rint(np.linspace(paper, colour, 256)).astype("u2"), ink)


def _font(path: Path, size: float) -> ImageFont.FreeTypeFont:
    """Not shared, since a font is not safe in two threads."""
    return ImageFont.truetype(path, size)


@lru_cache(maxsize=4096)
def _has(path: Path, character: str) -> bool:
    font = _font(path, 24)
    own, absent = (bytes(font.getmask(each)) for each in (character, _NO_GLYPH))
    return character == " " or own != absent
