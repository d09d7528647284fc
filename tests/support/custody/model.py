"""What the docs promise about versions, conflicts, corrections and routes. It uses no hub code."""

from dataclasses import dataclass, field

ARCHIVE, VIEWER, IOCM = "ARCHIVE", "VIEWER", "IOCM"  # the last gets rejection notes


@dataclass(eq=False)
class Image:
    """One acknowledged data set. Its number is in its pixels, where no correction changes it."""

    number: int
    slot: object  # stands for its SOP Instance UID
    patient: str
    study: str
    senders: set = field(default_factory=set)
    last_sent: int = 0


@dataclass
class Correction:
    id: str
    targets: set  # pairs of a study or a slot, and a patient
    new_patient: str | None = None
    rejects: bool = False


@dataclass(frozen=True)
class Route:
    to: str
    calling: str | None = None
    patient: str | None = None


class Model:
    def __init__(self):
        self.acknowledged, self.held, self.current = [], [], {}
        self.corrections, self.routes = [], []
        self.owed, self.waived = set(), set()  # pairs of a slot and a peer
        self.orders = {}  # each accession number with its patient
        self._stores = 0

    def corrected(self, image):
        """Its patient, and whether it is rejected."""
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
        """Held, but of another patient or study than the current version of their instance."""
        return [
            image
            for image in self.held
            if not (current := self.current.get(image.slot))
            or self.identity(current) != self.identity(image)
        ]

    def receive(self, image, sender):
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
        """Do something other than a store. The routes see each instance that it changes."""
        before = {slot: (image, self.corrected(image)) for slot, image in self.current.items()}
        action()
        self._choose_latest()
        for slot, image in self.current.items():
            if before.get(slot) != (image, self.corrected(image)):
                self.owed |= self._routed(image, image.senders) - self.waived

    def remove(self, slot):
        """Delete an instance with its earlier versions, which it returns. Conflicts stay."""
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
        patient, is_rejected = self.corrected(image)
        return {
            (image.slot, route.to)
            for route in self.routes
            if route.calling in (None, *callers) and route.patient in (None, patient)
            if route.to not in image.senders and not is_rejected
        }
