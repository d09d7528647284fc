"""The table of public routes in the manual. `make schemas` writes it."""

import re
from collections.abc import Iterator

from dimsehub_console.api.operations import distinct_operations

_EXISTING_TABLE = re.compile(r"^\| Under `/api/v1/`.*\n(\|.*\n)*", re.MULTILINE)


def table() -> Iterator[str]:
    """Yield the lines of the Markdown table. Required fields are in bold."""
    yield "| Under `/api/v1/` | Role | Request fields | Purpose |"
    yield "|---|---|---|---|"
    for operation in distinct_operations():
        call = operation.call
        fields = ", ".join(
            f"**{name}**" if field.is_required() else name
            for name, field in call.request_type.model_fields.items()
        )
        summary = operation.docs.summary
        yield f"| `{operation.generic_route}` | {call.roles_text} | {fields} | {summary} |"


def with_current_table(page: str) -> str:
    """Return the Markdown page with its table of routes replaced."""
    text = "".join(f"{line}\n" for line in table())
    return _EXISTING_TABLE.sub(lambda _: text, page)
