"""De-identification (PS3.15 Annex E), for media, peers and downloads. Start with `Deidentifier`.

For each instance, `originals` collects the identifying values, `actions` says what to do with each
attribute, `attribute_cleaner` and `pixel_data` do it, and `leaks` finally searches the result for
the original values.
"""

from dimsehub.dicom.deidentification.burned_in import Withheld
from dimsehub.dicom.deidentification.deidentifier import Deidentified, Deidentifier
from dimsehub.dicom.deidentification.options import Site

__all__ = ["Deidentified", "Deidentifier", "Site", "Withheld"]
