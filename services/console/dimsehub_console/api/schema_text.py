"""The rows of the property tables at /docs, which describe JSON Schemas for people."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

Schema = dict[str, Any]

_STRING_FORMATS = {"date-time": "timestamp", "date": "date", "base64url": "Base64"}
_LIMITS = {
    "minimum": "At least {}.",
    "exclusiveMinimum": "Greater than {}.",
    "maximum": "At most {}.",
    "maxLength": "At most {} characters.",
    "maxItems": "At most {} items.",
}
_NOT_EMPTY = ("minLength", "minItems", "minProperties")


class TypePart(NamedTuple):
    """A part of the text for a type, such as "list of " or the name of a nested object."""

    text: str
    schema_name: str = ""  # the schema that the text links to


class Property(NamedTuple):
    """One row of a property table."""

    name: str
    type: list[TypePart]
    is_required: bool
    description: str
    constraints: str  # the allowed values, the limits and the default


def schema_name(reference: Schema) -> str:
    """Return the name of the schema to which a `$ref` points."""
    return str(reference["$ref"].rpartition("/")[2])


def display_name(name: str) -> str:
    """Remove the suffix by which pydantic separates a type's input and output schemas."""
    return name.removesuffix("-Input").removesuffix("-Output")


def properties_of(schema: Schema, *, is_request: bool) -> list[Property]:
    """Return a row for each property. A response always has all, so none is marked as required."""
    required = schema.get("required", ()) if is_request else ()
    rows = []
    for name, details in schema.get("properties", {}).items():
        constraints = list(constraints_of(details))
        if is_request and details.get("default") not in (None, "", [], {}):
            constraints.append(f"Default: `{json.dumps(details['default'])}`.")
        row = Property(
            name=name,
            type=_type_parts(details),
            is_required=name in required,
            description=details["description"],
            constraints=" ".join(constraints),
        )
        rows.append(row)
    return rows


def constraints_of(schema: Schema) -> Iterator[str]:
    """Yield a sentence for each restriction on the values."""
    if "enum" in schema:
        yield f"Values: {_code_list(schema['enum'])}."
    if keys := schema.get("propertyNames", {}).get("enum"):
        yield f"Keys: {_code_list(keys)}."
    if any(schema.get(keyword) for keyword in _NOT_EMPTY):
        yield "Must not be empty."
    for keyword, sentence in _LIMITS.items():
        if keyword in schema and "prefixItems" not in schema:
            yield sentence.format(schema[keyword])
    for alternative in schema.get("anyOf", ()):
        yield from constraints_of(alternative)
    item = schema.get("items") or schema.get("additionalProperties")
    if isinstance(item, dict):
        for sentence in constraints_of(item):
            yield sentence if "enum" in item else f"Each item: {sentence.lower()}"


def _code_list(values: list[str]) -> str:
    return ", ".join(f"`{value}`" for value in values)


def _type_parts(schema: Schema) -> list[TypePart]:
    if "$ref" in schema:
        name = display_name(schema_name(schema))
        return [TypePart(name, schema_name(schema))]
    if "anyOf" in schema:
        return _alternatives(schema["anyOf"])
    if "prefixItems" in schema:
        item_types = ", ".join(item["type"] for item in schema["prefixItems"])
        return [TypePart(f"[{item_types}]")]
    if schema["type"] == "array":
        return [TypePart("list of "), *_type_parts(schema["items"])]
    if isinstance(values := schema.get("additionalProperties"), dict):
        return [TypePart("map of "), *_type_parts(values)]
    return [TypePart(_STRING_FORMATS.get(schema.get("format", "")) or schema["type"])]


def _alternatives(schemas: list[Schema]) -> list[TypePart]:
    distinct_types = dict.fromkeys(tuple(_type_parts(schema)) for schema in schemas)
    parts: list[TypePart] = []
    for alternative in distinct_types:
        if parts:
            parts.append(TypePart(" or "))
        parts += alternative
    return parts
