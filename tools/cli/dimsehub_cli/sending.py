"""`dimsehub send`."""

from collections import Counter
from functools import partial
from pathlib import Path

from dimsehub.dicom.net.errors import AssociationError
from dimsehub.errors import DimsehubError
from dimsehub.platform.audit import Party
from dimsehub.platform.peers.sender import Sender, new_associations
from dimsehub.platform.peers.transfer_audit import audited
from dimsehub_cli import output
from dimsehub_cli.client import Client
from dimsehub_cli.files import find_instances


async def send(client: Client, paths: list[Path]) -> None:
    found = find_instances(paths)
    for path, reason in found.unreadable.items():
        output.complain(f"{path}: {reason}")
    if found.skipped:
        skipped = output.count(len(found.skipped), "file")
        output.note(f"Skipped {skipped} with no DICOM instance, such as {found.skipped[0]}.")
    if not found.instances:
        raise DimsehubError("There is nothing to send.")
    tally: Counter[str] = Counter()
    associate = new_associations(partial(client.associate, pipelined=True))
    to = Party(name=client.address.ae_title, host=client.address.host)
    sending = Sender().send_to(associate, found.instances)
    outcomes = audited(sending, found.instances, found.studies.__getitem__, to)
    try:
        with output.progress_bar("Sending", len(found.instances)) as advance:
            async for outcome in outcomes:
                tally[outcome.category] += 1
                advance(tally.total())
                if outcome.category != "success":
                    why = ": ".join(filter(None, (outcome.reason, outcome.comment)))
                    report = output.note if outcome.category == "warning" else output.complain
                    report(f"{found.instances[outcome.instance]}: {why}")
    except AssociationError as error:
        output.complain(client.explain(error))
    stored = tally["success"] + tally["warning"]
    if stored:
        output.say(f"Stored {output.count(stored, 'instance')} on {client.address}.")
    if failed := len(found.instances) + len(found.unreadable) - stored:
        raise DimsehubError(f"{output.count(failed, 'file')} could not be stored.")
