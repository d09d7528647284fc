"""This module de-identifies an instance in the way that the hub does before sending it."""

import io

from dimsehub.dicom.codecs.transcode import inflated, write_elements
from dimsehub.dicom.deidentification import Deidentifier
from dimsehub.dicom.reader import read_data_set
from dimsehub.settings.deidentification import DeidentificationProfile, DeidentificationSettings
from tests.support.instances import decoded, encoded
from tests.support.media import SECRET


def deidentified_bytes(
    original, data=None, secret=SECRET, pseudonym="", target=None, blank=(), **options
):
    """De-identify an instance, run the leak check, and return the encoded data set."""
    settings = DeidentificationSettings(secret=secret, blank=blank)
    deidentifier = Deidentifier(DeidentificationProfile(**options), settings, pseudonym)
    stored, output = original.file_meta.TransferSyntaxUID, io.BytesIO()
    with (
        inflated(io.BytesIO(data or encoded(original)), stored) as (file, syntax),
        deidentifier.applied(read_data_set(file, syntax), file, syntax) as result,
    ):
        write_elements(target or stored, result.elements, result.file, result.syntax, output)
        output.seek(0)
        result.check(output, target or stored)
    return output.getvalue()


def deidentified(original, **options):
    """De-identify an instance, and return the result as a pydicom data set."""
    syntax = options.get("target") or original.file_meta.TransferSyntaxUID
    return decoded(deidentified_bytes(original, **options), syntax)
