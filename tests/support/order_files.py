"""This module reads an order file as an import would."""

from dimsehub.contracts.calls.worklist import ImportOrdersRequest, OrderFile
from dimsehub_worklist.files.formats import read_files


def read(content, name="orders", **options):
    """Return the non-empty attributes of each order in a file's content."""
    content = content.encode() if isinstance(content, str) else content
    batches, _ = read_files(
        ImportOrdersRequest(files=[OrderFile(name=name, content=content)], **options)
    )
    return [{k: v for k, v in d.attributes.items() if v} for batch in batches for d in batch.drafts]
