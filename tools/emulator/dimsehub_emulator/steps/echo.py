"""This module sends a C-ECHO."""

from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.scu import require_context
from dimsehub.dicom.uids import VERIFICATION
from dimsehub.platform.peers.address import Address
from dimsehub_emulator.step_runner import StepRunner


async def echo(runner: StepRunner, address: Address) -> None:
    async with runner.association([VERIFICATION], to=address) as association:
        command = Command(Operation.C_ECHO, sop_class_uid=VERIFICATION)
        await runner.send_request(association, require_context(association, VERIFICATION), command)
    runner.step.summary = "The peer responds."
