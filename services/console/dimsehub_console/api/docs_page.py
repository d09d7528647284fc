"""The API reference at /docs. It is rendered from the OpenAPI document, and needs no scripts."""

import json
import shlex
from functools import cache
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from dimsehub.contracts.call import QUESTION_HEADER
from dimsehub_console.api.openapi import Failure, openapi
from dimsehub_console.api.operations import (
    ANY_SERVICE,
    GROUP_DESCRIPTIONS,
    Operation,
    distinct_operations,
)
from dimsehub_console.api.schema_text import (
    Property,
    Schema,
    constraints_of,
    display_name,
    properties_of,
    schema_name,
)


class _ObjectDocs(NamedTuple):
    """A request, a response or a nested type, as the template shows it."""

    name: str
    description: str
    properties: list[Property]


class _OperationDocs(NamedTuple):
    """An operation, as the template shows it."""

    operation: Operation
    request: _ObjectDocs
    response: _ObjectDocs | None  # None if the response is a file
    curl: str


@cache
def docs_page() -> str:
    """Return the HTML of the page."""
    document = openapi()
    schemas = document["components"]["schemas"]
    operations = [_describe_operation(operation, document) for operation in distinct_operations()]
    environment = Environment(
        loader=PackageLoader("dimsehub_console.api"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["display_name"] = display_name
    return environment.get_template("docs.html").render(
        info=document["info"],
        groups=GROUP_DESCRIPTIONS,
        any_service=ANY_SERVICE,
        operations=operations,
        failure=_describe_object(Failure.__name__, schemas, is_request=False),
        nested_types=_nested_types(operations, schemas),
        request_header=QUESTION_HEADER,
    )


def _describe_operation(operation: Operation, document: dict[str, Any]) -> _OperationDocs:
    schemas = document["components"]["schemas"]
    post = document["paths"][operation.call.path]["post"]
    request_holder = post["parameters"][0] if operation.accepts_file else post["requestBody"]
    request_name = schema_name(request_holder["content"]["application/json"]["schema"])
    request = _describe_object(request_name, schemas, is_request=True)
    response = None
    if not operation.returns_file:
        reference = post["responses"]["200"]["content"]["application/x-ndjson"]["schema"]
        response = _describe_object(schema_name(reference), schemas, is_request=False)
    return _OperationDocs(operation, request, response, _curl_command(operation))


def _describe_object(name: str, schemas: dict[str, Schema], *, is_request: bool) -> _ObjectDocs:
    schema = schemas[name]
    description = " ".join([schema["description"], *constraints_of(schema)])
    return _ObjectDocs(name, description, properties_of(schema, is_request=is_request))


def _nested_types(
    operations: list[_OperationDocs], schemas: dict[str, Schema]
) -> list[_ObjectDocs]:
    """Return the types that properties refer to, directly or indirectly, sorted by name."""
    found: dict[str, _ObjectDocs] = {}

    def add_types_in(parent: _ObjectDocs, *, is_request: bool) -> None:
        linked_names = [part.schema_name for row in parent.properties for part in row.type]
        for name in filter(None, linked_names):
            if display_name(name) not in found:
                nested = _describe_object(name, schemas, is_request=is_request)
                found[display_name(name)] = nested
                add_types_in(nested, is_request=is_request)

    # Requests come first, so that a type which occurs in both is shown with its defaults.
    for docs in operations:
        add_types_in(docs.request, is_request=True)
    for docs in operations:
        if docs.response:
            add_types_in(docs.response, is_request=False)
    return [found[name] for name in sorted(found)]


def _curl_command(operation: Operation) -> str:
    request = json.dumps(operation.docs.example)
    lines = [f'curl "$URL{operation.call.path}" -H "Authorization: Bearer $TOKEN"']
    if operation.accepts_file:
        lines.append(f"-H {shlex.quote(f'{QUESTION_HEADER}: {request}')} --data-binary @FILE")
    else:
        lines.append(f"-d {shlex.quote(request)}")
    if operation.returns_file:
        lines.append("-o FILE")
    return " \\\n  ".join(lines)
