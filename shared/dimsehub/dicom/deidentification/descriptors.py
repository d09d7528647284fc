"""Clean descriptions, by removing the words that could identify somebody (PS3.15 E.3.5)."""

import re
from collections.abc import Collection

from dimsehub.dicom.elements import tag_of

# These attributes say what was done and how. Comments about the patient are always removed, because
# no rule can tell which words of a history identify somebody.
DESCRIPTORS = frozenset(
    map(
        tag_of,
        """
        StudyDescription SeriesDescription ProtocolName ImageComments FrameComments
        DerivationDescription ContrastBolusAgent RequestedContrastAgent AcquisitionComments
        AcquisitionDeviceProcessingDescription AcquisitionProtocolDescription
        AcquisitionContextDescription AcquisitionFieldOfViewLabel
        MultienergyAcquisitionDescription DecompositionDescription
        RespiratoryMotionCompensationTechniqueDescription RequestedProcedureDescription
        RequestedSeriesDescription ScheduledProcedureStepDescription
        PerformedProcedureStepDescription MultiplexGroupLabel ChannelLabel StructureSetLabel
        StructureSetName StructureSetDescription ROIName ROIDescription ROIObservationLabel
        ROIGenerationDescription RTPlanLabel RTPlanName RTPlanDescription BeamDescription
        DoseReferenceDescription FractionGroupDescription
        """.split(),  # noqa: SIM905
    )
)
_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]{0,6}\.?"
_IDENTIFYING = re.compile(
    "|".join(
        [
            r"\w+://\S+|[\w.+\-]{1,64}@[\w.\-]+",  # URLs and email addresses
            # A title and the name after it.
            r"\b(?:dr|prof|mrs|miss|herr|frau|mme)\b\.? ?[^\W\d_]+",
            r"\b(?:mr|ms)\. ?[^\W\d_]+",  # without the full stop, MR is the modality
            r"(?<!\d)(?:\d{1,4}(?:-\d\d?-|/\d\d?/|\.\d\d?\.)\d{2,4}|\d{4}[./\-]\d\d?[./\-]\d\d?)",
            rf"(?<!\d)\d\d?\.?[ \-]?{_MONTH}[ \-]?\d{{2,4}}|\b{_MONTH} \d\d?,? \d{{4}}",
            r"\d+(?:\.\d+){3,}",  # UIDs and network addresses
            r"\+?\(?\d{2,4}\)?[ \-]\d{3,4}[ \-]\d{3,}|\+?\d{6,}",  # telephone numbers, IDs, dates
        ]
    ),
    re.IGNORECASE,
)


def clean_text(text: str, name_words: Collection[str]) -> str:
    """Remove the words of anybody's name, dates, long numbers and addresses."""
    names = sorted((re.escape(word) for word in name_words if len(word) > 1), key=len, reverse=True)
    cleaned = _IDENTIFYING.sub(" ", text)
    if names:
        pattern = rf"(?<![A-Za-z])(?:{'|'.join(names)})(?![A-Za-z])"
        cleaned = re.sub(pattern, " ", cleaned, flags=re.IGNORECASE)
    return re.sub(r" {2,}", " ", cleaned).strip(" ,^")
