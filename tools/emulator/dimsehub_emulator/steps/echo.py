"""Verification."""

from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.scu import context_of
from dimsehub.dicom.uids import VERIFICATION
from dimsehub.platform.peers.address import Address
from dimsehub_emulator.scene import Scene


async def echo(scene: Scene, address: Address) -> None:
    async with scene.association([VERIFICATION], to=address) as association:
        command = Command(Operation.C_ECHO, sop_class_uid=VERIFICATION)
        await scene.ask(association, context_of(association, VERIFICATION), command)
    scene.step.summary = "It answers."
