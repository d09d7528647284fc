"""JSON Schemas in which the docstring below each field becomes the property's description.

Pydantic can do this with `use_attribute_docstrings`, but it then parses the source of each model
on import, which slows the start of every command. Here that happens only when a schema is built.
"""

import ast
import inspect
from functools import cache
from itertools import pairwise
from types import ModuleType

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema


class DocumentedSchema(GenerateJsonSchema):
    """Pass this class to pydantic as the `schema_generator`."""

    def model_schema(self, schema: core_schema.ModelSchema) -> JsonSchemaValue:
        json_schema = super().model_schema(schema)
        if "description" in json_schema:
            json_schema["description"] = _on_one_line(json_schema["description"])
        docstrings = _field_docstrings(schema["cls"])
        for name, property_schema in json_schema.get("properties", {}).items():
            if name in docstrings:
                property_schema["description"] = _on_one_line(docstrings[name])
        return json_schema


def _field_docstrings(model: type[BaseModel]) -> dict[str, str]:
    """Return the docstring of each field that has one, including inherited fields."""
    docstrings = {}
    for cls in reversed(model.__mro__):
        module = inspect.getmodule(cls)
        if not module or cls is BaseModel or not issubclass(cls, BaseModel):
            continue
        for statement, following in pairwise(_class_bodies(module).get(cls.__name__, [])):
            match statement, following:
                case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                    docstrings[name] = text
    return docstrings


@cache
def _class_bodies(module: ModuleType) -> dict[str, list[ast.stmt]]:
    statements = ast.parse(inspect.getsource(module)).body
    return {node.name: node.body for node in statements if isinstance(node, ast.ClassDef)}


def _on_one_line(docstring: str) -> str:
    return " ".join(docstring.split())
