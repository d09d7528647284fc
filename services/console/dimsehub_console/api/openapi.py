"""The public calls, as OpenAPI and as a table for the docs."""

import re
import sys
import tomllib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import JsonSchemaMode, models_json_schema

from dimsehub import __version__
from dimsehub.contracts.call import QUESTION_HEADER, Call, Chunk, WithContent
from dimsehub.contracts.calls.catalogue import WITH_JOBS, every_call

_FILE = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
_ABOUT = (
    "Each call is a POST of a JSON question. Its answers are one JSON object a line, or else a "
    "file, which a GET with the question in its query also gives. If answers have begun, a failure "
    "is their last line."
)
_READ: JsonSchemaMode = "validation"
_WRITTEN: JsonSchemaMode = "serialization"


class Failure(BaseModel):
    error: str
    status: int


@cache
def public_calls() -> list[tuple[str, Call[Any, Any], str]]:
    """Each with its heading and what it does, in the order of the file."""
    by_route = {call.route: call for call in every_call()}
    described = tomllib.loads(Path(__file__).with_name("api.toml").read_text("utf-8"))
    return [
        (heading, by_route[f"{service}/{name}"], summary)
        for heading, summaries in described.items()
        for service in (WITH_JOBS if heading == "SERVICE" else [heading])
        for name, summary in summaries.items()
    ]


@cache
def openapi() -> dict[str, Any]:
    models: list[tuple[Any, JsonSchemaMode]] = [(Failure, _WRITTEN)]
    for _, call, _ in public_calls():
        models += [(call.question, _READ), *[(call.answer, _WRITTEN)] * (call.answer is not Chunk)]
    refs, found = models_json_schema(models, ref_template="#/components/schemas/{model}")

    def operation(call: Call[Any, Any], summary: str) -> dict[str, Any]:
        question = {"application/json": {"schema": refs[call.question, _READ]}}
        lines = {"application/x-ndjson": {"schema": refs.get((call.answer, _WRITTEN))}}
        failure = {"application/json": {"schema": refs[Failure, _WRITTEN]}}
        header = {"name": QUESTION_HEADER, "in": "header", "content": question}
        has_content = issubclass(call.question, WithContent)
        return {
            "operationId": call.route.replace("/", "-"),
            "tags": [call.service],
            "summary": summary,
            "description": f"Needs the role `{call.role}`.",
            "parameters": [header] if has_content else [],
            "requestBody": {"content": _FILE if has_content else question},
            "responses": {
                "200": {"description": "Done", "content": _FILE if call.answer is Chunk else lines},
                "default": {"description": "Refused or failed", "content": failure},
            },
        }

    return {
        "openapi": "3.1.0",
        "info": {"title": "dimsehub", "version": __version__, "description": _ABOUT},
        "paths": {call.path: {"post": operation(call, s)} for _, call, s in public_calls()},
        "security": [{"token": []}],
        "components": {
            "schemas": found["$defs"],
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def table() -> Iterator[str]:
    yield "| Under `/api/v1/` | Role | Question | Does |\n|---|---|---|---|"
    for heading, call, summary in public_calls():
        if heading in (call.service, "SERVICE" * (call.service == WITH_JOBS[0])):
            fields = call.question.model_fields
            keys = [f"**{k}**" if each.is_required() else k for k, each in fields.items()]
            yield f"| `{heading}/{call.name}` | {call.role} | {', '.join(keys)} | {summary} |"


def with_table(page: str) -> str:
    lines = "".join(f"{line}\n" for line in table())
    return re.sub(r"(?m)^\| Under `/api/v1/`.*\n(\|.*\n)*", lambda _: lines, page)


if __name__ == "__main__":
    (path,) = map(Path, sys.argv[1:])
    path.write_text(with_table(path.read_text("utf-8")), "utf-8")
