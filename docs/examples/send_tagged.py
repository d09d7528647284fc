"""Send the latest studies that have a tag to a peer, unless that peer already has them.

Usage: DIMSEHUB_URL=... DIMSEHUB_TOKEN=... python send_tagged.py TAG PEER
"""

import sys

from dimsehub.client import Client, DimsehubError


def send_tagged(hub: Client, tag: str, peer: str) -> None:
    for tagged in hub.tagged(tag):
        at_peer = hub.study(tagged.study, tagged.patient_id).peers.get(peer)
        if not (at_peer and at_peer.state in ("sent", "committed")):
            hub.wait(hub.send(tagged.study, peer, patient_id=tagged.patient_id))
            print(f"Sent {tagged.study} to {peer}.")


if __name__ == "__main__":
    try:
        with Client() as client:
            send_tagged(client, tag=sys.argv[1], peer=sys.argv[2])
    except (DimsehubError, TimeoutError) as error:
        sys.exit(str(error))
