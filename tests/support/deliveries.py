"""This module follows the delivery of a study to a peer."""

from tests.support.commitment_peers import delivery_states
from tests.support.processes import wait_until


def reaches(hub, image, peer, state):
    """Wait until the image's study has this delivery state at the peer."""
    wait_until(lambda: delivery_states(hub, image).get(peer.title) == state)


def details(hub, image, peer):
    """Return the delivery details at the peer, for each instance of the image's study."""
    (found,) = hub.storage.call("storage/study", {"study": image.StudyInstanceUID})
    return [tuple(each["peers"][peer.title].values()) for each in found["instances"]]
