"""These tests damage valid input. Each parser must return a result, or raise one of our errors.

`make fuzz` runs them for longer, and with a new seed.
"""

import io
import json
import os
import zipfile
import zlib
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache, partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import uid
from pynetdicom.pdu_primitives import SCP_SCU_RoleSelectionNegotiation
from rle import rle

from dimsehub.contracts.calls.worklist import ImportOrdersRequest, OrderFile
from dimsehub.dicom.attributes import decode_attributes, encode_attributes
from dimsehub.dicom.codecs.isolation import run_codec
from dimsehub.dicom.codecs.transcode import transcode
from dimsehub.dicom.coercion import coerce
from dimsehub.dicom.display import PresentationState, RenderOptions, render_frames
from dimsehub.dicom.limits import DEFAULT_LIMITS
from dimsehub.dicom.net import associate_pdus
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.part10 import identify_instance
from dimsehub.dicom.query.matching import InvalidKey, Matcher
from dimsehub.dicom.query.models import MatchOptions
from dimsehub.errors import DimsehubError
from dimsehub.settings import Peer, SettingsSource
from dimsehub_gateway.admission import decide_context
from dimsehub_media.containers.entries import file_entries
from dimsehub_media.filesets.scan import scan_entries
from dimsehub_print.outputs.ipp_client import IppClient
from dimsehub_worklist.files.formats import read_files
from dimsehub_worklist.hl7v2.adt import read_adt
from dimsehub_worklist.hl7v2.messages import Message, build_ack
from dimsehub_worklist.hl7v2.order_mapping import read_orders
from tests.support import peers
from tests.support.deidentified_copies import deidentified_bytes
from tests.support.instances import PYDICOM_FILES, dataset, encoded, instance
from tests.support.presentation_states import add_overlay, presentation_state_for

LONG_RUN = int(os.environ.get("DIMSEHUB_FUZZ", 0))
# What parsers decide on: lengths, delimiters, escapes and markers.
TOKENS = [
    *(b"\xff" * 4, bytes(4), b"\xfe\xff\x00\xe0", b"\xfe\xff\xdd\xe0", b"\xfe\xff\x0d\xe0"),
    *(
        b"SQ",
        b"UN",
        b"OB",
        b"US",
        b"\x1b$B",
        b"\x1b(",
        b"\xff\xd9",
        b"\xed\xa0\x80",
        b"\xef\xbb\xbf",
    ),
    *(bytes([each]) for each in b"\\^=|~&*?-.,;\"'[]{}\r\n\0 09"),
    *(b"\\X", b"\\ud800", b"1e999", b"9" * 20, b'""', b"null"),
]
EDITS = st.lists(
    st.tuples(
        st.integers(0, 1 << 16),
        st.sampled_from(["overwrite", "overwrite", "insert", "delete", "repeat", "cut"]),
        st.sampled_from(TOKENS) | st.binary(min_size=1, max_size=4),
    ),
    min_size=1,
    max_size=4,
)
PID = "PID|||7^^^H~8||Müller^Zoë^\\T\\||19700101|F|||A^B"
HEADER = "MSH|^~\\&|R|F|H|F|20260101||{}|1|P|2.5.1||||||UNICODE UTF-8\r"
ORDER = HEADER.format("OMI^O23") + f"{PID}\rORC|NW|1|2||||^^^202601021015\rOBR||||X^Y^L\r"
ORDER += "OBX||NM|29463-7||70|kg\rIPC|A1|R1|1.2.3|S1|CT\r"
ROW = {"PatientID": "7", "PatientName": "Zoë^A", "PatientBirthDate": "1970-01-31", "Modality": "CT"}
SETTINGS = """
peers.A = {host = "a", port = 1, addresses = "192.0.2.0/24"}
routes = [{to = ["A"], when = {StudyDate = "20260101-"}}]
limits.frame_size = "1GB"
http.token = "0123456789abcdef"
"""


def damaged(data, edits):
    for place, how, token in edits:
        at = place % (len(data) + 1)
        head, rest = data[:at], data[at:]
        data = (
            head
            + {
                "overwrite": token + rest[len(token) :],
                "insert": token + rest,
                "delete": rest[len(token) :],
                "repeat": rest[: token[0]] * 2 + rest,
                "cut": b"",
            }[how]
        )
    return data


def image(syntax=uid.ExplicitVRLittleEndian):
    names = ("SOPInstanceUID", "StudyInstanceUID", "SeriesInstanceUID", "PatientID")
    fixed = dict.fromkeys((*names, "AccessionNumber"), "1.2") | {"PixelData": bytes(range(32))}
    code = [{"CodeValue": "A", "EquivalentCodeSequence": [{"CodeMeaning": "山田"}]}]
    text = {"SpecificCharacterSet": "\\ISO 2022 IR 87", "PatientName": "A^B=山田"}
    return instance(syntax, 4, ProcedureCodeSequence=code, NumberOfFrames=1, **fixed, **text)


def as_file(made):
    made.save_as(file := io.BytesIO(), enforce_file_format=True)
    return file.getvalue()


def worklist_item():
    (made := image()).ScheduledProcedureStepSequence = [dataset(Modality="CT")]
    return as_file(made)


def compressed(target):
    transcode(
        io.BytesIO(encoded(image())), uid.ExplicitVRLittleEndian, made := io.BytesIO(), target
    )
    return made.getvalue()


def zipped(name, content):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo(name), content)
    return file.getvalue()


def request():
    role = SCP_SCU_RoleSelectionNegotiation()
    role.sop_class_uid, role.scu_role, role.scp_role = peers.CT, True, True
    items = [role, peers.window(2, 2), peers.extended_negotiation(peers.FIND, 1, 1)]
    contexts = [(peers.CT, [peers.EXPLICIT]), (peers.FIND, [peers.IMPLICIT])]
    return peers.association_request(contexts, items=items)


def accept(data):
    proposal = associate_pdus.decode_associate_rq(data)
    terms = partial(decide_context, proposal, Peer(), set())
    return associate_pdus.build_associate_ac(proposal, terms, max_pdu=0, window=4)[0]


def convert(stored, target, data):
    def edit(elements):
        coerce(elements, {"PatientName": "Ωmega"}, datetime(2026, 1, 2, tzinfo=UTC))

    transcode(io.BytesIO(data), stored, io.BytesIO(), target, edit=edit)


LOSSLESS = uid.JPEGLosslessSV1


def decorated():
    """Return an image with every attribute that affects display, and with unused bits."""
    made = add_overlay(image(), np.eye(4))
    table = {"LUTDescriptor": [2, 0, 12], "LUTData": bytes(range(4))}
    made.update({"BitsStored": 12, "HighBit": 11, "ImageRotation": 90, "RescaleSlope": 2})
    made.update({"ShutterShape": "POLYGONAL", "VerticesOfThePolygonalShutter": [1, 1, 4, 4, 4, 1]})
    made.VOILUTSequence, made.RecommendedViewingMode = [dataset(**table)], "SUB"
    made.MaskSubtractionSequence = [dataset(MaskOperation="AVG_SUB", MaskFrameNumbers=1)]
    return made


def presentation_state():
    circle = {"GraphicType": "CIRCLE", "GraphicData": [1, 1, 2, 2]}
    text = {"UnformattedTextValue": "A", "AnchorPoint": [1, 1], "AnchorPointVisibility": "Y"}
    drawn = [{"GraphicObjectSequence": [circle], "TextObjectSequence": [text]}]
    fixed = dict.fromkeys(("SOPInstanceUID", "SeriesInstanceUID"), "1.3")
    return encoded(presentation_state_for(image(), GraphicAnnotationSequence=drawn, **fixed))


def show(data, *states):
    next(render_frames(io.BytesIO(data), EXPLICIT, [0], RenderOptions(states=states))).fitted(
        64, 64
    )


def show_with_state(data):
    show(good("display"), PresentationState.read(io.BytesIO(data), EXPLICIT))


def deidentify(data):
    deidentified_bytes(image(), data or b"\0", retain=["descriptors", "dose", "shifted-dates"])


def query(data):
    keys = decode_attributes(data, peers.IMPLICIT)
    with suppress(InvalidKey):
        matcher = Matcher(keys, MatchOptions(fuzzy_names=True, combined_date_time=True))
        matcher.matches(keys)
        encode_attributes(matcher.select(keys), peers.EXPLICIT, [""])


def hl7(data):
    build_ack(Message.read_header(data), "AE", None)
    message = Message.read(data)
    return read_adt(message) or read_orders(message)


def orders(data):
    read_files(ImportOrdersRequest(files=[OrderFile(name="orders", content=data)]))


def medium(data):
    scan_entries(file_entries(io.BytesIO(data), "It", 1 << 20))


def settings_file(data):
    source = SettingsSource(None, environ={})
    source._parse(data)


def deflate(data):
    return zlib.compress(data, wbits=-15)


EXPLICIT, IMPLICIT, BIG = peers.EXPLICIT, peers.IMPLICIT, peers.BIG_ENDIAN
DEFLATED = uid.DeflatedExplicitVRLittleEndian
PARSERS = {
    "association request": (request, accept),
    "association answer": (
        lambda: accept(request()),
        lambda data: associate_pdus.decode_associate_ac(
            data, associate_pdus.decode_associate_rq(request())
        ),
    ),
    "command": (
        Command(Operation.C_MOVE, True, message_id=1, move_destination="A").encode,
        Command.decode,
    ),
    "file": (lambda: as_file(image()), lambda data: identify_instance(io.BytesIO(data))),
    "explicit": (lambda: encoded(image()), partial(convert, EXPLICIT, BIG)),
    "implicit": (lambda: encoded(image(IMPLICIT)), partial(convert, IMPLICIT, uid.RLELossless)),
    "big endian": (lambda: encoded(image(BIG)), partial(convert, BIG, IMPLICIT)),
    "deflated": (lambda: deflate(encoded(image())), partial(convert, DEFLATED, EXPLICIT)),
    "fragments": (
        partial(compressed, uid.RLELossless),
        partial(convert, uid.RLELossless, EXPLICIT),
    ),
    "JPEG": (partial(compressed, LOSSLESS), partial(convert, LOSSLESS, EXPLICIT)),
    "JPEG 2000": (partial(compressed, uid.JPEG2000), partial(convert, uid.JPEG2000, EXPLICIT)),
    "display": (lambda: encoded(decorated()), show),
    "presentation state": (presentation_state, show_with_state),
    "de-identification": (lambda: encoded(decorated()), deidentify),
    "query": (lambda: encoded(image(IMPLICIT)), query),
    "HL7 order": (ORDER.encode, hl7),
    "HL7 merge": ((HEADER.format("ADT^A40") + f"{PID}\rMRG|6^^^H\r").encode, hl7),
    "CSV": (f"{';'.join(ROW)}\r\n{';'.join(ROW.values())}\r\n".encode, orders),
    "JSON": (json.dumps([ROW, {"00100020": {"vr": "LO", "Value": ["8"]}}]).encode, orders),
    "worklist file": (worklist_item, orders),
    "ZIP": (lambda: zipped("A/B", as_file(image())), medium),
    "DICOMDIR": (
        (PYDICOM_FILES / "dicomdirtests/DICOMDIR").read_bytes,
        lambda data: medium(zipped("DICOMDIR", data)),
    ),
    "IPP": (
        lambda: b"\2\0\0\0\0\0\0\1\1\x21\0\6job-id\0\4\0\0\0\7\x44\0\1a\0\1b\3",
        lambda data: IppClient("ipp://127.0.0.1/", verify=True)._decode(data),
    ),
    "settings": (SETTINGS.encode, settings_file),
}


@cache
def good(name):
    return PARSERS[name][0]()


@pytest.mark.parametrize("name", PARSERS)
@settings(max_examples=LONG_RUN or 100, derandomize=not LONG_RUN, deadline=5000)
@given(edits=EDITS)
def test_damaged_input_is_read_or_refused(name, edits):
    with suppress(DimsehubError):
        PARSERS[name][1](damaged(good(name), edits))


def test_a_codec_that_panics_fails_as_any_other():
    with pytest.raises(DimsehubError, match="the codec failed"):
        run_codec(DEFAULT_LIMITS, 0, rle.encode_frame, b"", 8, 0, 1, 16, "<")


@pytest.mark.parametrize("name", PARSERS)
def test_the_input_is_good_before_it_is_damaged(name):
    PARSERS[name][1](good(name))
