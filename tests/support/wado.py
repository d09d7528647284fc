"""Read WADO-RS responses with the standard library's MIME parser, and make images to retrieve."""

import email
import email.policy
import io

import imagecodecs
import numpy as np
import pydicom
from PIL import Image
from pydicom import uid

from tests.support.code_streams import compressed

# The Accept headers that these viewers send with their default settings.
OHIF_FRAMES = "multipart/related; type=application/octet-stream; transfer-syntax=*"
OHIF_FRAMES_QUOTED = 'multipart/related; type="application/octet-stream"; transfer-syntax="*"'
WEASIS = 'multipart/related;type="application/dicom";transfer-syntax=*'
SLICER = 'multipart/related; type="application/dicom"'


def parts_of(response, status=200):
    """Return the parts of a complete multipart response as `email` messages."""
    assert response.status_code == status, response.text
    head = f"Content-Type: {response.headers['content-type']}\r\n\r\n".encode()
    message = email.message_from_bytes(head + response.content, policy=email.policy.HTTP)
    assert message.get_content_type() == "multipart/related"
    assert not message.defects
    parts = message.get_payload()
    for part in parts:
        assert part.get_content_type() == message.get_param("type")
        assert int(part["Content-Length"]) == len(content_of(part))
    return parts


def content_of(part):
    return part.get_payload(decode=True)


def instances_in(response, status=200):
    parts = parts_of(response, status)
    found = [pydicom.dcmread(io.BytesIO(content_of(part))) for part in parts]
    stated = [part.get_param("transfer-syntax") for part in parts]
    assert stated == [each.file_meta.TransferSyntaxUID for each in found]
    return found


def picture_in(response, form="PNG"):
    assert response.status_code == 200, response.text
    picture = Image.open(io.BytesIO(response.content))
    assert (picture.format, response.headers["content-type"]) == (form, Image.MIME[form])
    return picture


def noise(*shape, dtype="u2"):
    return np.random.default_rng(1).integers(0, 250, shape, dtype)


def jpeg_ls(frames, **values):
    streams = [bytes(imagecodecs.jpegls_encode(frame)) for frame in frames]
    return compressed(uid.JPEGLSLossless, streams, frames[0], **values)


def video(stream, **values):
    """Return an H.264 instance. The hub never decodes video, so any bytes can stand for it."""
    values |= {"SOPClassUID": uid.VideoEndoscopicImageStorage}
    made = compressed(uid.MPEG4HP41, [stream], noise(8, 8, 3, dtype="u1"), **values)
    made.NumberOfFrames = 25
    return made


def same_series(image):
    """Return the attributes that put another instance into the series of this one."""
    keywords = ("PatientID", "StudyInstanceUID", "SeriesInstanceUID", "AccessionNumber")
    return {keyword: image.get(keyword) for keyword in keywords}


def damage(hub, image, offset=-3):
    """Invert one byte in the stored file of an instance. Doing it again repairs the file."""
    wanted = image.SOPInstanceUID.encode()
    for path in hub.blob_files():
        with path.open("r+b") as file:
            if wanted in file.read(400):
                file.seek(offset, io.SEEK_END)
                byte = file.read(1)[0]
                file.seek(offset, io.SEEK_END)
                file.write(bytes([byte ^ 0xFF]))
