"""Read a response of another system in DICOM JSON (PS3.18 Annex F)."""

from pydantic_core import from_json

from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.dicom.web.json_model import from_model


def read_json_data_sets(body: bytes) -> list[Attributes]:
    """Return the data sets of an array, or the one that the body holds without an array."""
    try:
        # Unlike the `json` module, this refuses half a surrogate pair, which no encoder accepts.
        parsed = from_json(body)
    except ValueError:
        raise MalformedDataSet("The text is not JSON") from None
    return [from_model(each) for each in (parsed if isinstance(parsed, list) else [parsed])]
