"""Pages as a PDF (ISO 32000), at their true size, with every image losslessly in it.

It is written as it is made, an image at a time. The PDF libraries that keep 16 bits hold the whole
document in memory, and a session can have a hundred films.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import imagecodecs
import numpy as np

from dimsehub import __version__
from dimsehub.dicom.printing.formats import MM_PER_INCH
from dimsehub.dicom.printing.layout import Area
from dimsehub_print.rendering.page import Fill, Page, Patch

# A reader's own smoothing is not defined, and some have none. Below this that cannot be seen.
_ENLARGED = 1.5
_AT_ONCE = 2
_SAMPLED_ROWS, _WORTH_IT = 32, 0.75
_CATALOGUE, _PAGES, _INFORMATION = 1, 2, 3

_Image = tuple[str, bytes, Area]  # its dictionary, its stream, and the area that it covers


def write_pdf(pages: Iterable[Page], write: Callable[[bytes], object]) -> None:
    document = _Document(write)
    with ThreadPoolExecutor(_AT_ONCE, "pdf") as pool:
        kids = [f"{_add_page(document, page, pool)} 0 R" for page in pages]
    document.put(_PAGES, f"/Type/Pages/Kids[{' '.join(kids)}]/Count {len(kids)}")
    document.put(
        _CATALOGUE, f"/Type/Catalog/Pages {_PAGES} 0 R/ViewerPreferences<</PrintScaling/None>>"
    )
    document.put(_INFORMATION, f"/Producer(dimsehub {__version__})")
    document.end()


def _add_page(document: "_Document", page: Page, pool: ThreadPoolExecutor) -> int:
    width, height = (side * 72 / MM_PER_INCH for side in page.layout.millimetres)
    across, down = width / page.layout.page.width, height / page.layout.page.height
    drawing = [
        f"{across:.8f} 0 0 {-down:.8f} 0 {height:.4f} cm"
    ]  # from here on, in the layout's pixels
    images, names = _images([mark for mark in page.marks if isinstance(mark, Patch)], pool), []
    for mark in page.marks:
        if isinstance(mark, Fill):
            drawing.append(f"{mark.grey / 0xFFFF:.5f} g {_box(mark.area)} f")
            continue
        entries, stream, (x, y, w, h) = next(images)
        number = document.add(entries, stream)
        names.append(f"/I{number} {number} 0 R")
        drawing.append(f"q {_box(mark.visible)} W n {w} 0 0 {-h} {x} {y + h} cm /I{number} Do Q")
    contents = document.add("", "\n".join(drawing).encode())
    return document.add(
        f"/Type/Page/Parent {_PAGES} 0 R/MediaBox[0 0 {width:.4f} {height:.4f}]"
        f"/Resources<</XObject<<{' '.join(names)}>>>>/Contents {contents} 0 R"
    )


def _images(patches: list[Patch], pool: ThreadPoolExecutor) -> Iterator[_Image]:
    waiting: deque[Future[_Image]] = deque()
    for patch in patches:
        waiting.append(pool.submit(_image, patch))
        if len(waiting) > _AT_ONCE:
            yield waiting.popleft().result()
    yield from (each.result() for each in waiting)


def _image(patch: Patch) -> _Image:
    pixels, area = patch.load(), patch.area
    if patch.is_smooth and max(area.width / pixels.shape[1], area.height / len(pixels)) > _ENLARGED:
        area = patch.visible
        pixels = patch.resampled(pixels, area.width, area.height)
    if pixels.itemsize == 2:
        pixels = pixels.byteswap(inplace=pixels.flags.writeable)
    entries = (
        f"/Type/XObject/Subtype/Image/Width {pixels.shape[1]}/Height {len(pixels)}"
        f"/ColorSpace/Device{'RGB' if patch.is_colour else 'Gray'}"
        f"/BitsPerComponent {8 * pixels.itemsize}/Interpolate {str(patch.is_smooth).lower()}"
    )
    data: Any = np.ascontiguousarray(pixels).reshape(-1).view("u1")
    # Noise hardly compresses, and trying would take longer than all the rest.
    sample = pixels[:: max(len(pixels) // _SAMPLED_ROWS, 1)].tobytes()
    if len(imagecodecs.deflate_encode(sample, level=1)) > _WORTH_IT * len(sample):
        return entries, data.data, area
    return f"{entries}/Filter/FlateDecode", bytes(imagecodecs.deflate_encode(data, level=1)), area


def _box(area: Area) -> str:
    return "{} {} {} {} re".format(*area)


class _Document:
    def __init__(self, write: Callable[[bytes], object]) -> None:
        self._write, self._length = write, 0
        self._offsets = dict.fromkeys((_CATALOGUE, _PAGES, _INFORMATION), 0)
        self._append(b"%PDF-1.6\n%\xe2\xe3\xcf\xd3\n")

    def add(self, entries: str, stream: bytes | None = None) -> int:
        self.put(number := len(self._offsets) + 1, entries, stream)
        return number

    def put(self, number: int, entries: str, stream: bytes | None = None) -> None:
        self._offsets[number] = self._length
        if stream is None:
            self._append(f"{number} 0 obj\n<<{entries}>>\nendobj\n".encode())
        else:
            start = f"{number} 0 obj\n<<{entries}/Length {len(stream)}>>\nstream\n"
            self._append(start.encode(), stream, b"\nendstream\nendobj\n")

    def end(self) -> None:
        size, start = len(self._offsets) + 1, self._length
        table = "".join(f"{offset:010} 00000 n \n" for offset in self._offsets.values())
        self._append(
            f"xref\n0 {size}\n0000000000 65535 f \n{table}trailer\n"
            f"<</Size {size}/Root {_CATALOGUE} 0 R/Info {_INFORMATION} 0 R>>\n"
            f"startxref\n{start}\n%%EOF\n".encode()
        )

    def _append(self, *pieces: bytes) -> None:
        for piece in pieces:
            self._write(piece)
            self._length += len(piece)
