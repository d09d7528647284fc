"""The JSON Schemas of the public events. Run this module with a folder to write them there."""

import json
import sys
from pathlib import Path

from dimsehub.contracts.json_schema import DocumentedSchema
from dimsehub.events import PUBLIC_EVENTS


def schemas() -> dict[str, str]:
    """Return the text of each schema, by its file name."""
    files = {}
    for event_type in PUBLIC_EVENTS:
        schema = event_type.model_json_schema(
            mode="serialization", schema_generator=DocumentedSchema
        )
        files[f"{event_type.__name__}.json"] = json.dumps(schema, indent=2) + "\n"
    return files


if __name__ == "__main__":
    for file_name, text in schemas().items():
        Path(sys.argv[1], file_name).write_text(text)
