"""This module writes pages as a PDF (ISO 32000), at their true size and with lossless images.

The writer streams the PDF one image at a time. The PDF libraries that support 16 bits hold the
whole document in memory, and a film session can have a hundred films.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import imagecodecs
import numpy as np

from dimsehub import __version__
from dimsehub.dicom.printing.formats import MM_PER_INCH
from dimsehub.dicom.printing.layout import Area
from dimsehub_print.rendering.page import FilledRectangle, Page, Pixels, PlacedImage
from dimsehub_print.rendering.tones import WHITE

# PDF does not define how a reader interpolates, and some readers do not. So an image that is
# enlarged more than this is interpolated here. Below this factor, the difference cannot be seen.
_MAX_READER_ENLARGEMENT = 1.5
_ENCODER_THREADS = 2
_SAMPLE_ROWS = 32
_MAX_COMPRESSED_SHARE = 0.75
_POINTS_PER_INCH = 72

# These PDF objects have fixed numbers, so that pages can refer to them before they are written.
_CATALOG_OBJECT = 1
_PAGES_OBJECT = 2
_INFO_OBJECT = 3


class _EncodedImage(NamedTuple):
    dictionary: str
    stream: bytes
    area: Area


def write_pdf(pages: Iterable[Page], write: Callable[[bytes], object]) -> None:
    """Encode the pages as one PDF, and pass its bytes to `write` piece by piece."""
    writer = _ObjectWriter(write)
    with ThreadPoolExecutor(_ENCODER_THREADS, "pdf") as pool:
        kids = [f"{_write_page(writer, page, pool)} 0 R" for page in pages]
    writer.put(_PAGES_OBJECT, f"/Type/Pages/Kids[{' '.join(kids)}]/Count {len(kids)}")
    writer.put(
        _CATALOG_OBJECT,
        f"/Type/Catalog/Pages {_PAGES_OBJECT} 0 R/ViewerPreferences<</PrintScaling/None>>",
    )
    writer.put(_INFO_OBJECT, f"/Producer(dimsehub {__version__})")
    writer.finish()


def _write_page(writer: "_ObjectWriter", page: Page, pool: ThreadPoolExecutor) -> int:
    """Write a page with its images, and return its object number."""
    width, height = (side * _POINTS_PER_INCH / MM_PER_INCH for side in page.layout.millimetres)
    x_scale = width / page.layout.page.width
    y_scale = height / page.layout.page.height
    # After this transformation, coordinates are the layout's pixels, from the top left corner.
    operators = [f"{x_scale:.8f} 0 0 {-y_scale:.8f} 0 {height:.4f} cm"]
    encoded_images = _encode_images(page.images, pool)
    resources = []
    for shape in page.shapes:
        if isinstance(shape, FilledRectangle):
            operators.append(f"{shape.grey / WHITE:.5f} g {_rectangle(shape.area)} f")
            continue
        image = next(encoded_images)
        number = writer.add(image.dictionary, image.stream)
        resources.append(f"/I{number} {number} 0 R")
        area = image.area
        clip = f"{_rectangle(shape.visible)} W n"
        placement = f"{area.width} 0 0 {-area.height} {area.x} {area.y + area.height} cm"
        operators.append(f"q {clip} {placement} /I{number} Do Q")
    contents = writer.add("", "\n".join(operators).encode())
    return writer.add(
        f"/Type/Page/Parent {_PAGES_OBJECT} 0 R/MediaBox[0 0 {width:.4f} {height:.4f}]"
        f"/Resources<</XObject<<{' '.join(resources)}>>>>/Contents {contents} 0 R"
    )


def _encode_images(images: list[PlacedImage], pool: ThreadPoolExecutor) -> Iterator[_EncodedImage]:
    """Yield the encoded images in order. Only a few are encoded ahead, to bound memory."""
    pending: deque[Future[_EncodedImage]] = deque()
    for image in images:
        pending.append(pool.submit(_encode_image, image))
        if len(pending) > _ENCODER_THREADS:
            yield pending.popleft().result()
    for future in pending:
        yield future.result()


def _encode_image(image: PlacedImage) -> _EncodedImage:
    pixels = image.load()
    area = image.area
    enlargement = max(area.width / pixels.shape[1], area.height / pixels.shape[0])
    if image.is_interpolated and enlargement > _MAX_READER_ENLARGEMENT:
        area = image.visible
        pixels = image.resample(pixels, area.width, area.height)
    if pixels.itemsize == 2:  # PDF samples are big-endian.
        pixels = pixels.byteswap(inplace=pixels.flags.writeable)
    dictionary = (
        f"/Type/XObject/Subtype/Image/Width {pixels.shape[1]}/Height {pixels.shape[0]}"
        f"/ColorSpace/Device{'RGB' if image.is_colour else 'Gray'}"
        f"/BitsPerComponent {8 * pixels.itemsize}/Interpolate {str(image.is_interpolated).lower()}"
    )
    data: Any = np.ascontiguousarray(pixels).reshape(-1).view("u1")
    if not _compresses_well(pixels):
        return _EncodedImage(dictionary, data.data, area)
    compressed = bytes(imagecodecs.deflate_encode(data, level=1))
    return _EncodedImage(f"{dictionary}/Filter/FlateDecode", compressed, area)


def _compresses_well(pixels: Pixels) -> bool:
    """Test a sample of rows. Compressing a noisy image saves little, and is the slowest step."""
    sample = pixels[:: max(len(pixels) // _SAMPLE_ROWS, 1)].tobytes()
    return len(imagecodecs.deflate_encode(sample, level=1)) <= _MAX_COMPRESSED_SHARE * len(sample)


def _rectangle(area: Area) -> str:
    return f"{area.x} {area.y} {area.width} {area.height} re"


class _ObjectWriter:
    """The writer numbers PDF objects, and keeps their offsets for the cross-reference table."""

    def __init__(self, write: Callable[[bytes], object]) -> None:
        self._write = write
        self._length = 0
        self._offsets = dict.fromkeys((_CATALOG_OBJECT, _PAGES_OBJECT, _INFO_OBJECT), 0)
        self._append(b"%PDF-1.6\n%\xe2\xe3\xcf\xd3\n")

    def add(self, dictionary: str, stream: bytes | None = None) -> int:
        """Write an object under the next free number, and return that number."""
        number = len(self._offsets) + 1
        self.put(number, dictionary, stream)
        return number

    def put(self, number: int, dictionary: str, stream: bytes | None = None) -> None:
        self._offsets[number] = self._length
        if stream is None:
            self._append(f"{number} 0 obj\n<<{dictionary}>>\nendobj\n".encode())
        else:
            start = f"{number} 0 obj\n<<{dictionary}/Length {len(stream)}>>\nstream\n"
            self._append(start.encode(), stream, b"\nendstream\nendobj\n")

    def finish(self) -> None:
        """Write the cross-reference table and the trailer."""
        size = len(self._offsets) + 1
        table_offset = self._length
        table = "".join(f"{offset:010} 00000 n \n" for offset in self._offsets.values())
        self._append(
            f"xref\n0 {size}\n0000000000 65535 f \n{table}trailer\n"
            f"<</Size {size}/Root {_CATALOG_OBJECT} 0 R/Info {_INFO_OBJECT} 0 R>>\n"
            f"startxref\n{table_offset}\n%%EOF\n".encode()
        )

    def _append(self, *pieces: bytes) -> None:
        for piece in pieces:
            self._write(piece)
            self._length += len(piece)
