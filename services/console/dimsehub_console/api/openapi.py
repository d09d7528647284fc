"""The OpenAPI 3.1 document of the public calls, which is served at /openapi.json."""

from functools import cache
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import JsonSchemaMode, JsonSchemaValue, models_json_schema

from dimsehub import __version__
from dimsehub.contracts.call import REQUEST_HEADER
from dimsehub.contracts.json_schema import DocumentedSchema
from dimsehub_console.api.operations import (
    ANY_SERVICE,
    GROUP_DESCRIPTIONS,
    Operation,
    public_operations,
)

_INTRODUCTION = """\
Each operation is a `POST` with a JSON request as its body. An empty body means `{}`, and an \
unknown property is an error. Send a token in the header `Authorization: Bearer TOKEN`. The \
command `dimsehub tokens add NAME --role ROLE` creates one. The role `operate` includes `read`, \
and `admin` includes both. If the hub has an identity provider, its access tokens work too.

Most operations respond with newline-delimited JSON: zero or more objects, one on each line. \
Timestamps are in ISO 8601 with a time zone. Some operations return a file instead. Those also \
accept a `GET`, with the properties of the request as query parameters.

An error is an object with the properties `error` and `status`. If it happens after the first \
response, the HTTP status is already 200 and the error is the last line, so check each line for \
`error`. An error in the middle of a file closes the connection."""

_ATTRIBUTES_DESCRIPTION = (
    "DICOM attributes by keyword, such as `PatientID`. Each value is a string in its DICOM format, "
    "with a backslash between multiple values. A sequence is a list of such objects."
)
_FILE_CONTENT = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
_REQUEST: JsonSchemaMode = "validation"
_RESPONSE: JsonSchemaMode = "serialization"

_References = dict[tuple[Any, JsonSchemaMode], JsonSchemaValue]  # by model and mode


class Failure(BaseModel):
    """The response to a request that was refused or has failed."""

    error: str
    """What went wrong, as text for people."""
    status: int
    """The HTTP status: 400 for an invalid request, 401 for an invalid token, 403 for an
    insufficient role, 404 for an unknown thing, 413 for a request that is too large, 503 for an
    outage (try again later), and 500 for any other failure."""
    not_found: bool = False
    """True if the request names something that the hub does not have. Some calls report that with
    the status 400."""


@cache
def openapi() -> dict[str, Any]:
    operations = public_operations()
    references, schemas = _build_schemas(operations)
    return {
        "openapi": "3.1.0",
        "info": {"title": "dimsehub", "version": __version__, "description": _INTRODUCTION},
        "tags": [
            {"name": group, "description": description}
            for group, description in GROUP_DESCRIPTIONS.items()
            if group != ANY_SERVICE
        ],
        "paths": {
            operation.call.path: {"post": _operation_object(operation, references)}
            for operation in operations
        },
        "security": [{"token": []}],
        "components": {
            "schemas": schemas,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _build_schemas(operations: list[Operation]) -> tuple[_References, dict[str, Any]]:
    """Return the `$ref` of each request and response model, and all schemas by name."""
    models: list[tuple[type[BaseModel], JsonSchemaMode]] = [(Failure, _RESPONSE)]
    for operation in operations:
        models.append((operation.call.request_type, _REQUEST))
        if not operation.returns_file:
            models.append((operation.call.response_type, _RESPONSE))
    references, document = models_json_schema(
        models, ref_template="#/components/schemas/{model}", schema_generator=DocumentedSchema
    )
    schemas = document["$defs"]
    for name, schema in schemas.items():
        if name.partition("-")[0] == "Attributes":  # a type alias, which has no docstring
            schema["description"] = _ATTRIBUTES_DESCRIPTION
    return references, schemas


def _operation_object(operation: Operation, references: _References) -> dict[str, Any]:
    call = operation.call
    docs = operation.docs
    request_schema = references[call.request_type, _REQUEST]
    json_request = {"application/json": {"schema": request_schema, "example": docs.example}}
    parameters = []
    if operation.accepts_file:
        description = "The request as JSON, since the body is the file."
        parameters.append(
            {
                "name": REQUEST_HEADER,
                "in": "header",
                "description": description,
                "content": json_request,
            }
        )

    success: dict[str, Any] = {"description": "The file.", "content": _FILE_CONTENT}
    if not operation.returns_file:
        success = {
            "description": "Zero or more JSON objects, one on each line.",
            "content": {
                "application/x-ndjson": {"schema": references[call.response_type, _RESPONSE]}
            },
        }
    failure = {
        "description": "The request was refused or has failed.",
        "content": {"application/json": {"schema": references[Failure, _RESPONSE]}},
    }
    return {
        "operationId": call.route.replace("/", "-"),
        "tags": [call.service],
        "summary": docs.summary,
        "description": f"{docs.description}\n\nRequires the role {call.roles_text}.",
        "parameters": parameters,
        "requestBody": {"content": _FILE_CONTENT if operation.accepts_file else json_request},
        "responses": {"200": success, "default": failure},
    }
