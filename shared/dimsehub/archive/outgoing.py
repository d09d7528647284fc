"""Make a stored instance ready to be sent to a peer."""

from functools import partial

from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.platform.peers.outgoing import OutgoingInstance
from dimsehub.platform.ports.blobs import BlobStore


def outgoing_instance(copy: StoredVersion, blobs: BlobStore) -> OutgoingInstance:
    """Describe a stored copy for the sender, which opens its blob and verifies its checksum."""
    return OutgoingInstance(
        sop_class_uid=copy.sop_class_uid,
        sop_instance_uid=copy.sop_instance_uid,
        transfer_syntax=copy.transfer_syntax_uid,
        open=partial(blobs.open, copy.blob_key),
        data_offset=copy.data_offset,
        sha256=copy.sha256,
    )
