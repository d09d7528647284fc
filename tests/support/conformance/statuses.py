"""This module finds each service's statuses and rejection reasons by reading its source code."""

import ast
import inspect
import pkgutil
from functools import partial
from pkgutil import resolve_name

import dimsehub_gateway
from dimsehub.dicom import commitment, status
from dimsehub.dicom.net import associate_pdus
from dimsehub.dicom.net.errors import RejectReason
from dimsehub.dicom.printing import classes

_NAMES = {
    name for module in (status, classes, commitment) for name in vars(module) if name.isupper()
} - {"WRONG_STUDY"}  # The shared intake uses this only for STOW-RS, which has its own table.
_GATEWAY = [
    each.name for each in pkgutil.walk_packages(dimsehub_gateway.__path__, "dimsehub_gateway.")
]
_IDENTIFIERS = "dimsehub_gateway.identifiers"
_SOURCES = {
    "worklist": ["dimsehub_gateway.worklist", "dimsehub_gateway.find:send_matches", _IDENTIFIERS],
    "MPPS": ["dimsehub_gateway.mpps", "dimsehub_gateway.durable_messages"],
    "storage": ["dimsehub_gateway.store", "dimsehub.archive.intake"],
    "commitment": [
        "dimsehub_gateway.commitment",
        "dimsehub_gateway.durable_messages",
        commitment.CommitmentRequest,
        commitment.CommitmentReport,
        commitment._read_transaction,
        commitment._read_reference,
    ],
    "query": ["dimsehub_gateway.find", _IDENTIFIERS],
    "retrieve": ["dimsehub_gateway.retrieve", _IDENTIFIERS],
    "print": [
        *(each for each in _GATEWAY if ".printing." in each),
        "dimsehub.dicom.printing.layout",
    ],
}
# The gateway's other modules count as general, so that no status is left out.
_SOURCES["general"] = [
    "dimsehub.dicom.net.association",
    *set(_GATEWAY).difference(*_SOURCES.values()),
]


def _values_used(sources, names):
    """Yield the value of each of the names that these modules, classes or functions use."""
    for each in sources:
        source = resolve_name(each) if isinstance(each, str) else each
        for node in ast.walk(ast.parse(inspect.getsource(source))):
            if getattr(node, "attr", getattr(node, "id", None)) in names:
                yield eval(ast.unparse(node), vars(inspect.getmodule(source)))


def _codes(sources):
    return sorted({each for each in _values_used(sources, _NAMES) if isinstance(each, int)})


def _statuses(sources):
    return [[f"{code:04X}", status.category(code).title()] for code in _codes(sources)]


def failure_reasons():
    return [[f"{code:04X}"] for code in _codes(["dimsehub_commitment.scp"])]


def rejections():
    sources = [*_GATEWAY, associate_pdus.decode_associate_rq]
    sent = {each.value for each in _values_used(sources, RejectReason.__members__)}
    return [[", ".join(map(str, each))] for each in sorted(sent)]


TABLES = {f"{name} statuses": partial(_statuses, sources) for name, sources in _SOURCES.items()}
TABLES |= {"failure reasons": failure_reasons, "rejections": rejections}
