"""Instances as they leave for a peer that gets de-identified copies."""

import io

from dimsehub.dicom.codecs.transcode import inflated, write_elements
from dimsehub.dicom.deidentification import Deidentifier
from dimsehub.dicom.reader import read_data_set
from dimsehub.settings.deidentification import DeidentificationProfile, DeidentificationSettings
from tests.support.instances import decoded, encoded
from tests.support.media import SECRET


def cleaned_bytes(made, data=None, secret=SECRET, pseudonym="", target=None, blank=(), **options):
    site = DeidentificationSettings(secret=secret, blank=blank)
    deidentifier = Deidentifier(DeidentificationProfile(**options), site, pseudonym)
    stored, output = made.file_meta.TransferSyntaxUID, io.BytesIO()
    with (
        inflated(io.BytesIO(data or encoded(made)), stored) as (file, syntax),
        deidentifier.applied(read_data_set(file, syntax), file, syntax) as result,
    ):
        write_elements(target or stored, result.elements, result.file, result.syntax, output)
        output.seek(0)
        result.check(output, target or stored)
    return output.getvalue()


def cleaned(made, **options):
    syntax = options.get("target") or made.file_meta.TransferSyntaxUID
    return decoded(cleaned_bytes(made, **options), syntax)
