"""De-identification (PS3.15 Annex E), for media, peers and downloads alike."""

from dimsehub.dicom.deidentification.burned_in import Withheld
from dimsehub.dicom.deidentification.deidentifier import Deidentified, Deidentifier
from dimsehub.dicom.deidentification.options import Site

__all__ = ["Deidentified", "Deidentifier", "Site", "Withheld"]
