"""This model states what the docs promise about versions, conflicts, corrections and routes.

It uses none of the hub's code. A "slot" stands for one SOP Instance UID.
"""

from dataclasses import dataclass, field

ARCHIVE, VIEWER, IOCM = "ARCHIVE", "VIEWER", "IOCM"  # The peer IOCM gets rejection notes.


@dataclass(eq=False)
class Image:
    """This class is one acknowledged data set. Its number is in its pixels, which never change."""

    number: int
    slot: object  # stands for its SOP Instance UID
    patient: str
    study: str
    senders: set = field(default_factory=set)
    last_sent: int = 0


@dataclass
class Correction:
    """A correction gives its targets another patient, or rejects them."""

    id: str
    targets: set  # pairs of a study or a slot, and a patient
    new_patient: str | None = None
    rejects: bool = False


@dataclass(frozen=True)
class Route:
    """A route sends images to a peer, if their calling AE title and patient match."""

    to: str
    calling: str | None = None
    patient: str | None = None


class Model:
    """The model tracks which images the hub must hold, show and forward."""

    def __init__(self):
        self.acknowledged = []  # every image that was ever stored
        self.held = []  # the images that have not been deleted
        self.current = {}  # the current version, by slot
        self.corrections = []
        self.routes = []
        self.owed = set()  # (slot, peer) for each instance that must be forwarded
        self.waived = set()  # (slot, peer) for each forward that was cancelled
        self.orders = {}  # the patient, by accession number
        self._stores = 0

    def corrected(self, image):
        """Return the image's patient after all corrections, and whether it is rejected."""
        patient, is_rejected = image.patient, False
        for correction in self.corrections:
            if correction.targets & {(image.study, patient), (image.slot, patient)}:
                patient = correction.new_patient or patient
                is_rejected |= correction.rejects
        return patient, is_rejected

    def identity(self, image):
        return self.corrected(image)[0], image.study

    def visible(self):
        return [image for image in self.current.values() if not self.corrected(image)[1]]

    def hidden(self):
        """Return the images whose patient or study conflicts with their current version."""
        return [
            image
            for image in self.held
            if not (current := self.current.get(image.slot))
            or self.identity(current) != self.identity(image)
        ]

    def receive(self, image, sender):
        """Apply a C-STORE."""
        self._stores += 1
        image.last_sent = self._stores
        if image not in self.acknowledged:
            self.acknowledged.append(image)
        if image not in self.held:
            self.held.append(image)
            image.senders = set()
        image.senders.add(sender)
        self.current.setdefault(image.slot, image)
        self._choose_latest()
        if self.current[image.slot] is image:
            self.owed |= self._routed(image, {sender})

    def change(self, action):
        """Apply an action other than a store, and route each instance that it changes."""
        before = {slot: (image, self.corrected(image)) for slot, image in self.current.items()}
        action()
        self._choose_latest()
        for slot, image in self.current.items():
            if before.get(slot) != (image, self.corrected(image)):
                self.owed |= self._routed(image, image.senders) - self.waived

    def remove(self, slot):
        """Delete an instance with its earlier versions, and return them. Conflicts stay."""
        hidden = self.hidden()
        removed = [image for image in self.held if image.slot == slot and image not in hidden]
        self.held = [image for image in self.held if image not in removed]
        self.current.pop(slot, None)
        self.owed = {(each, peer) for each, peer in self.owed if each != slot}
        return removed

    def end_rejections(self, slot):
        for correction in self.corrections:
            correction.targets = {each for each in correction.targets if each[0] != slot}

    def _choose_latest(self):
        for slot, current in self.current.items():
            alike = (
                image
                for image in self.held
                if image.slot == slot and self.identity(image) == self.identity(current)
            )
            self.current[slot] = max(alike, key=lambda image: image.last_sent)

    def _routed(self, image, callers):
        """Return (slot, peer) for each peer to which a route sends the image."""
        patient, is_rejected = self.corrected(image)
        return {
            (image.slot, route.to)
            for route in self.routes
            if route.calling in (None, *callers) and route.patient in (None, patient)
            if route.to not in image.senders and not is_rejected
        }
