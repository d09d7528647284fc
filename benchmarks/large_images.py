"""This benchmark measures the time and memory for showing very large images and headers."""

import io
import struct
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import imagecodecs
import numpy as np
import psutil
from PIL import Image
from pydicom import Dataset, uid

from tests.support import dcmtk
from tests.support.code_streams import compressed, native
from tests.support.http_api import post
from tests.support.hubs import EmbeddedHub
from tests.support.instances import dataset, encoded, instance, write

Case = tuple[str, Callable[[Path], tuple[Path, Dataset]], list[tuple[str, dict]]]

PICTURES = [("picture", {"side": 128}), ("picture", {"side": 4096})]


def run(folder: Path, runs: int) -> None:
    print("\nSeconds, and peak MB above idle of the hub with its codec processes\n")
    print("| Instance | Thumbnail | At 4096 pixels, or the header |\n|---|---|---|")
    for number, (name, make, requests) in enumerate(_cases()):
        (home := folder / str(number)).mkdir()
        path, image = make(home)
        with EmbeddedHub(home) as hub:
            dcmtk.storescu(hub, [path])
            dcmtk.findscu(hub, "STUDY", StudyInstanceUID=image.StudyInstanceUID)
            cells = [_measured(hub, image, *request) for request in requests]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
        for each in home.rglob("*.dcm"):
            each.unlink()


def _cases() -> Iterator[Case]:
    for side in (4000, 12_000, 20_000):
        for form in ("uncompressed", "JPEG", "JPEG-LS", "JPEG 2000"):
            if side < 20_000 or form in ("uncompressed", "JPEG"):
                yield f"{side:,}², {form}", lambda at, s=side, f=form: _image(at, s, f), PICTURES
    for count in (2000, 20_000, 200_000):
        requests = [PICTURES[0], ("describe", {})]
        yield f"{count:,} per-frame items", lambda at, n=count: _enhanced(at, n), requests


def _image(folder: Path, side: int, form: str) -> tuple[Path, Dataset]:
    """Write a gradient with three bits of noise. It has 12 bits, or 8 for JPEG."""
    noise = np.random.default_rng(1).integers(0, 8, (500, side), "u2")
    pixels = np.tile(noise + np.linspace(0, 4000, side, dtype="u2"), (side // 500, 1))
    if form == "JPEG":
        pixels = (pixels >> 4).astype("u1")
        Image.fromarray(pixels).save(stream := io.BytesIO(), "JPEG", quality=90)
        image = compressed(uid.JPEGBaseline8Bit, [stream.getvalue()], pixels)
    elif form == "JPEG-LS":
        image = compressed(uid.JPEGLSLossless, [imagecodecs.jpegls_encode(pixels)], pixels, 12)
    elif form == "JPEG 2000":
        data = imagecodecs.jpeg2k_encode(
            pixels, codecformat="j2k", bitspersample=12, reversible=True
        )
        image = compressed(uid.JPEG2000Lossless, [data], pixels, 12)
    else:
        image = native(pixels, 12)
    return write(folder / "in", [image])[0], image


def _enhanced(folder: Path, count: int) -> tuple[Path, Dataset]:
    """Write an Enhanced MR image. Each per-frame item has six groups of three attributes."""
    values = {"StackID": "1", "InStackPositionNumber": 1, "ImagePositionPatient": [1, 2, 3]}
    macros = (
        "FrameContent",
        "PlanePosition",
        "PlaneOrientation",
        "MREcho",
        "MRImageFrameType",
        "FrameVOILUT",
    )
    item = encoded(
        dataset(**{f"{each}Sequence": [values] for each in macros}), uid.ExplicitVRLittleEndian
    )
    items = (struct.pack("<HHL", 0xFFFE, 0xE000, len(item)) + item) * count
    image = instance(SOPClassUID=uid.EnhancedMRImageStorage, NumberOfFrames=count, PixelData=None)
    (path,) = write(folder / "in", [image])
    with path.open("ab") as file:
        file.write(struct.pack("<HH2sHL", 0x5200, 0x9230, b"SQ", 0, len(items)) + items)
        file.write(struct.pack("<HH2sHL", 0x7FE0, 0x10, b"OW", 0, 128 * count) + bytes(128 * count))
    return path, image


def _measured(hub: EmbeddedHub, image: Dataset, call: str, more: dict) -> str:
    """Make a call, and format its time and the sum of the processes' memory peaks."""
    process = psutil.Process(hub.gateway.popen.pid)
    Path(f"/proc/{process.pid}/clear_refs").write_text("5")  # This resets its peak.
    idle, began = hub.gateway.memory("VmRSS"), time.perf_counter()
    response = post(hub, f"storage/{call}", instance=image.SOPInstanceUID, **more)
    seconds = time.perf_counter() - began
    statuses = [Path(f"/proc/{each.pid}/status") for each in (process, *process.children())]
    peak = sum(int(each.read_text().split("VmHWM:")[1].split()[0]) << 10 for each in statuses)
    refused = "" if response.is_success else ", refused"
    return f"{seconds:.1f} s, {(peak - idle) / 1e6:.0f} MB{refused}"
