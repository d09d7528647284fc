"""Work out the layout of decoded frames when the header and the code stream disagree.

The code stream wins for whatever it states, because the encoder wrote it, while the header is often
copied from the image before compression. The header decides the rest, including the sign.
"""

from dataclasses import replace

from dimsehub.dicom.codecs.pixels import CannotTranscode, PixelDescription, photometric_for
from dimsehub.dicom.codecs.streams import Codec, CodeStreamHeader

_MAX_PADDING = 16  # an encoder may round each side up by fewer pixels than this


def reconcile(stated: PixelDescription, stream: CodeStreamHeader) -> PixelDescription:
    """Describe the decoded frames: interleaved, with no subsampling or colour transform."""
    image = replace(stated, planar=False)
    if stream.precision:
        image = _with_depth(_with_size(image, stream), stream)
    if image.samples != 3 or not (stream.colour or image.photometric.startswith(("RGB", "YBR"))):
        return image
    is_rgb = colour_of(stated, stream) == "RGB"
    # Convert to RGB if the header says RGB, because the IOD may allow nothing else. Also convert
    # partial-range YCbCr, for which no valid interpretation exists without subsampling.
    converts = stream.is_lossy and not stated.photometric.startswith(("YBR_FULL", "YBR_PARTIAL"))
    becomes_rgb = is_rgb or converts or is_partial(stated, stream)
    return replace(image, photometric="RGB" if becomes_rgb else "YBR_FULL")


def colour_of(stated: PixelDescription, stream: CodeStreamHeader) -> str:
    """Return what the codec's three components are: "RGB" or "YCbCr"."""
    if stream.colour:
        return stream.colour
    if stream.codec is Codec.JPEG and stream.is_lossy:
        return "RGB" if stated.photometric == "RGB" else "YCbCr"
    # YBR_RCT and YBR_ICT name a transform inside JPEG 2000, and this stream has none.
    return "YCbCr" if stated.photometric.startswith(("YBR_FULL", "YBR_PARTIAL")) else "RGB"


def is_partial(stated: PixelDescription, stream: CodeStreamHeader) -> bool:
    """Return whether the decoded components are YCbCr of partial range."""
    is_stated_partial = stated.photometric.startswith("YBR_PARTIAL")
    is_jfif = stream.codec is Codec.JPEG and stream.is_full_range
    return is_stated_partial and not is_jfif and colour_of(stated, stream) == "YCbCr"


def _with_size(image: PixelDescription, stream: CodeStreamHeader) -> PixelDescription:
    """Use the code stream's size, if it is close to the header's or has the sides swapped."""
    rows, columns = stream.rows or image.rows, stream.columns
    is_near = max(abs(rows - image.rows), abs(columns - image.columns)) < _MAX_PADDING
    if not (is_near or (rows, columns) == (image.columns, image.rows)) or not columns:
        raise CannotTranscode(
            f"the compressed pixels have {rows} rows of {columns}, "
            f"but the header states {image.rows} of {image.columns}"
        )
    photometric = photometric_for(stream.samples, image.photometric)
    return replace(
        image, rows=rows, columns=columns, samples=stream.samples, photometric=photometric
    )


def _with_depth(image: PixelDescription, stream: CodeStreamHeader) -> PixelDescription:
    """Adjust the bit depth, so that it holds the values of the code stream."""
    precision, allocated = stream.precision, image.bits_allocated
    if allocated == 1 and not stream.is_lossy:
        return image
    if precision > allocated or allocated not in (8, 16, 32):
        allocated = next((bits for bits in (8, 16) if bits >= precision), 32)
        stored = min(precision, 32)
        return replace(image, bits_allocated=allocated, bits_stored=stored, low_bit=0)
    # Otherwise the colours would be too dark.
    if precision < image.bits_stored and image.samples > 1:
        allocated = 8 if precision <= 8 else allocated
        return replace(image, bits_allocated=allocated, bits_stored=precision, low_bit=0)
    holds_cells = precision >= image.bits_stored + image.low_bit
    return image if holds_cells else replace(image, low_bit=0)
