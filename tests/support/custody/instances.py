"""This module makes conflicting instances, and retrieves what a hub holds of an instance."""

import copy

from tests.support import peers
from tests.support.instances import instance
from tests.support.processes import wait_until


def changed(image, **values):
    """Return a copy of the image with other attribute values."""
    other = copy.deepcopy(image)
    other.update(values)
    return other


def rival_of(image, **values):
    """Return another patient's image with the same SOP Instance UID."""
    return instance(SOPInstanceUID=image.SOPInstanceUID, PatientName="Phantom^Other", **values)


def store_in_order(hub, *groups):
    """Store each group of images, and wait until it is indexed before the next is stored.

    A cluster indexes different studies in parallel, so it does not keep the order between them.
    """
    for images in groups:
        peers.store_ok(hub, *images)
        wait_for_index(hub)


def wait_for_index(hub):
    """Repeat a query until it succeeds, which it does only if the index is not behind."""
    wait_until(lambda: peers.find_responses(hub, "STUDY", PatientID="nobody")[-1][0].Status == 0)


def retrieved(hub, image):
    """Return the data sets that a C-GET of the image's study delivers."""
    _, received = peers.get(hub, StudyInstanceUID=image.StudyInstanceUID)
    return [each.data for each in received]
