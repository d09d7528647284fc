"""What every SCU of C-MOVE and C-GET needs: presentation contexts, and a count of the result."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from pydicom import uid
from pynetdicom.presentation import StoragePresentationContexts

from dimsehub.dicom import status, uids
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.net.commands import Command
from dimsehub.dicom.net.negotiation import MAX_CONTEXTS, ProposedContext

# The return keys of an image-level C-FIND from which `StoredAs.of` reads.
STORED_AS_KEYS: Attributes = {"SOPClassUID": "", "AvailableTransferSyntaxUID": ""}
# If the peer does not say how it stores a SOP class, these are proposed, the most likely first.
_COMMON_SYNTAXES = (
    uid.ImplicitVRLittleEndian,
    uid.JPEGLosslessSV1,
    uid.JPEG2000Lossless,
    uid.JPEGBaseline8Bit,
    uid.JPEGLSLossless,
    uid.JPEG2000,
    uid.RLELossless,
    uid.JPEGExtended12Bit,
)


class StoredAs(NamedTuple):
    """The form in which a peer has an instance."""

    sop_class: str
    transfer_syntax: str  # empty if the peer does not report it

    @classmethod
    def of(cls, match: Attributes) -> "StoredAs | None":
        """Read a match of an image-level C-FIND. Return None if it names no SOP class."""
        sop_class, syntax = (text(match, keyword) for keyword in STORED_AS_KEYS)
        if not uids.is_usable_uid(sop_class):
            return None
        return cls(sop_class, syntax if uids.is_usable_uid(syntax) else "")


def storage_contexts(stored: Collection[StoredAs]) -> list[ProposedContext]:
    """Return the presentation contexts on which the peer can send the instances of a C-GET.

    A C-GET can deliver only what was proposed beforehand, and 127 contexts cannot cover everything.
    So these are for what the peer has. If that is unknown, they are for the common SOP classes.
    """
    sop_classes = sorted({entry.sop_class for entry in stored})
    if not sop_classes:
        sop_classes = [str(context.abstract_syntax) for context in StoragePresentationContexts]
    without_syntax = sorted({entry.sop_class for entry in stored if not entry.transfer_syntax})

    contexts = [
        ProposedContext(sop_class, (syntax,)) for sop_class, syntax in sorted(stored) if syntax
    ]
    contexts += [ProposedContext(sop_class, uids.UNCOMPRESSED) for sop_class in sop_classes]
    for syntax in _COMMON_SYNTAXES:
        contexts += [ProposedContext(sop_class, (syntax,)) for sop_class in without_syntax]
    return contexts[: MAX_CONTEXTS - 1]  # The C-GET itself needs one context.


@dataclass
class RetrieveTally:
    """The counts of a C-MOVE or C-GET, collected from all its responses.

    The final response alone is not enough. A peer that fails often leaves its counts out or sets
    them to zero, and a broken association has no final response at all.
    """

    delivered: int = 0
    total: int = 0
    latest: Command | None = None

    def add(self, response: Command) -> None:
        delivered = (response.completed or 0) + (response.warned or 0)
        total = delivered + (response.failed or 0) + (response.remaining or 0)
        self.delivered = max(self.delivered, delivered)
        self.total = max(self.total, total)
        self.latest = response

    @property
    def status(self) -> int:
        return (self.latest.status or 0) if self.latest else status.PENDING

    @property
    def has_succeeded(self) -> bool:
        """Whether the peer says that it has delivered everything, perhaps with warnings."""
        final = self.latest
        if not final or final.failed:
            return False
        has_only_warnings = final.warned and status.category(self.status) == "warning"
        return self.status == status.SUCCESS or bool(has_only_warnings)

    @property
    def has_matched_nothing(self) -> bool:
        has_counts = self.latest is not None and self.latest.completed is not None
        return self.has_succeeded and has_counts and not self.delivered

    def explain_status(self) -> str:
        return status.explain_status(self.status)

    def summary(self) -> str:
        """Return "Retrieved 2 of 5 instances. ", or nothing if the peer gave no counts."""
        share = f"{self.delivered:,} of " if self.total > self.delivered else ""
        noun = "instance" if self.total == 1 else "instances"
        return f"Retrieved {share}{self.total:,} {noun}. " if self.total else ""
