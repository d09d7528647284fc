"""The checks of a peer that has `reidentify = true`."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dimsehub.settings.peers import Peer


def check_round_trip(peer: "Peer") -> None:
    """Raise `ValueError` if the hub could not recognise the results of this peer."""
    if not peer.reidentify:
        return
    if not peer.deidentify:
        raise ValueError("`reidentify` needs `deidentify`")
    if peer.lossy_quality or peer.lossy_psnr:
        raise ValueError(
            "a lossy copy has a UID of its own, which cannot be restored, so `reidentify` "
            "cannot be combined with `lossy_quality` or `lossy_psnr`"
        )
    if any(rule.keyword == "PatientID" for rule in peer.rules_out):
        raise ValueError(
            "a result is recognised by its pseudonym, so with `reidentify`, "
            "`rules_out` must not change PatientID"
        )
