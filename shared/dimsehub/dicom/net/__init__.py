"""The DICOM upper layer (PS3.8) and DIMSE (PS3.7) on asyncio, as requestor and as acceptor.

The layers, from the bottom: `channel` carries TCP bytes, `pdu_connection` carries PDUs under the
state machine in `state`, `messages` assembles DIMSE messages, and `association` pairs requests
with responses. Start with `connect`, which makes an association, and `scu`, which uses one.
"""
