"""The SOP classes and statuses of print management."""

FILM_SESSION = "1.2.840.10008.5.1.1.1"
FILM_BOX = "1.2.840.10008.5.1.1.2"
GREY_BOX = "1.2.840.10008.5.1.1.4"
COLOUR_BOX = "1.2.840.10008.5.1.1.4.1"
GREY_META = "1.2.840.10008.5.1.1.9"
PRINT_JOB = "1.2.840.10008.5.1.1.14"
ANNOTATION_BOX = "1.2.840.10008.5.1.1.15"
PRINTER = "1.2.840.10008.5.1.1.16"
COLOUR_META = "1.2.840.10008.5.1.1.18"
PRESENTATION_LUT = "1.2.840.10008.5.1.1.23"
PRINT_CLASSES = frozenset(
    {FILM_SESSION, FILM_BOX, GREY_BOX, COLOUR_BOX, GREY_META, COLOUR_META}
    | {PRINT_JOB, ANNOTATION_BOX, PRINTER, PRESENTATION_LUT}
)
PRINTER_INSTANCE = "1.2.840.10008.5.1.1.17"

# (2100,0500) Referenced Print Job Sequence, which pydicom knows only by a retired class's name.
PRINT_JOBS = "ReferencedPrintJobSequencePullStoredPrint"
GREY_IMAGE = "BasicGrayscaleImageSequence"
COLOUR_IMAGE = "BasicColorImageSequence"
LUT_REFERENCE = "ReferencedPresentationLUTSequence"

# The event types in the order of their IDs, which start at 1 (PS3.4 H.4.5.2.1, H.4.6.2.1).
JOB_EVENTS = ("PENDING", "PRINTING", "DONE", "FAILURE")
PRINTER_EVENTS = ("NORMAL", "WARNING", "FAILURE")

# Warning statuses.
NO_MEMORY_ALLOCATION = 0xB600
SESSION_HAS_EMPTY_PAGE = 0xB602
EMPTY_PAGE = 0xB603
DEMAGNIFIED = 0xB604
DENSITY_OUT_OF_RANGE = 0xB605
CROPPED = 0xB609
DECIMATED = 0xB60A
# Failure statuses.
NO_FILM_BOX = 0xC600
SESSION_QUEUE_FULL = 0xC601
FILM_QUEUE_FULL = 0xC602
IMAGE_TOO_LARGE = 0xC603
NO_MEMORY = 0xC605

MEANINGS = {
    NO_MEMORY_ALLOCATION: "memory allocation is not supported",
    0xB601: "collation is not supported",
    SESSION_HAS_EMPTY_PAGE: "a film is empty",
    EMPTY_PAGE: "the film is empty",
    DEMAGNIFIED: "an image was reduced to fit its box",
    DENSITY_OUT_OF_RANGE: "a density is outside the printer's range",
    CROPPED: "an image was cropped to fit its box",
    DECIMATED: "an image was decimated to fit its box",
    NO_FILM_BOX: "the session has no film",
    SESSION_QUEUE_FULL: "the print queue is full",
    FILM_QUEUE_FULL: "the print queue is full",
    IMAGE_TOO_LARGE: "an image is larger than its box",
    NO_MEMORY: "the printer has no memory for the image",
}
