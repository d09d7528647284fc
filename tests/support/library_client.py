"""An SCU that uses only `dimsehub.dicom`. Its argument is the port of an SCP on this machine.

It prints the status of each request, and then the parts of `dimsehub` that were imported.
"""

import asyncio
import sys

from pydicom.uid import CTImageStorage

from dimsehub.dicom import uids
from dimsehub.dicom.attributes import encode_attributes
from dimsehub.dicom.net import scu
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.connect import request_association
from dimsehub.dicom.net.endpoint import Endpoint
from dimsehub.dicom.net.observer import Observer
from dimsehub.dicom.net.options import NetworkOptions


class StatusPrinter(Observer):
    def request_finished(self, ae_title, sop_class, operation, status, seconds):
        print(f"{operation.label} {status:04X}")


async def main(port):
    peer = Endpoint("PYNETDICOM", "127.0.0.1", port)
    contexts = [
        scu.uncompressed_context(uids.VERIFICATION),
        scu.uncompressed_context(CTImageStorage),
    ]
    options = NetworkOptions(ae_title="LIBRARY")
    association = await request_association(peer, contexts, options, observer=StatusPrinter())
    async with association:
        await scu.echo(association)

        uid = uids.new_uid()
        context = scu.require_context(association, CTImageStorage)
        instance = {
            "SOPClassUID": CTImageStorage,
            "SOPInstanceUID": uid,
            "PatientName": "Müller^Jörg",
        }
        command = Command(
            Operation.C_STORE, sop_class_uid=CTImageStorage, sop_instance_uid=uid, priority=0
        )
        data = encode_attributes(instance, context.transfer_syntax)
        store = await association.request(context, command, data)
        await store.response()


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1])))
    parts = {".".join(name.split(".")[:2]) for name in sys.modules if name.startswith("dimsehub.")}
    print(*sorted(parts))
