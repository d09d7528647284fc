"""These tests check that the OpenAPI document, the event schemas and /docs describe everything."""

import json
import shlex

import lxml.html
import pytest

from dimsehub.events.schemas import schemas
from dimsehub_console.api.docs_page import docs_page
from dimsehub_console.api.openapi import openapi
from dimsehub_console.api.operations import distinct_operations, public_operations

ADVICE = "Add a docstring to the class, or below the field."


def undescribed(schemas_by_name):
    """Yield the name of each schema and property that has no description."""
    for name, schema in schemas_by_name.items():
        if not schema.get("description"):
            yield name
        for key, details in schema.get("properties", {}).items():
            if not details.get("description"):
                yield f"{name}.{key}"
        yield from undescribed(schema.get("$defs", {}))


@pytest.fixture(scope="module")
def page():
    return lxml.html.fromstring(docs_page())


def test_every_schema_and_property_of_the_api_has_a_description():
    assert list(undescribed(openapi()["components"]["schemas"])) == [], ADVICE


def test_every_event_and_its_properties_have_descriptions():
    events = {name: json.loads(text) for name, text in schemas().items()}

    assert list(undescribed(events)) == [], ADVICE


def test_every_operation_has_a_summary_a_description_and_a_valid_example():
    for _, call, docs in public_operations():
        assert docs.summary and docs.description.endswith("."), call.route
        assert docs.description in openapi()["paths"][call.path]["post"]["description"]
        call.request_type.model_validate_json(json.dumps(docs.example))


def test_the_page_shows_each_operation_with_its_role_properties_and_example(page):
    for operation in distinct_operations():
        call = operation.call
        article = page.get_element_by_id(operation.generic_route)
        expected = [*call.request_type.model_fields]
        if not operation.returns_file:
            expected += call.response_type.model_fields
        curl = shlex.split(article.findtext("pre"))

        assert f"role: {call.role}" in article.text_content()
        assert article.xpath(".//tr/td[1]/code/text()") == expected
        assert f"$URL{call.path}" in curl
        assert any(word.endswith(json.dumps(operation.docs.example)) for word in curl)


def test_the_page_has_no_broken_link_and_needs_nothing_that_its_policy_forbids(page):
    ids = page.xpath("//@id")
    addresses = set(page.xpath("//@href | //@src"))

    assert len(ids) == len(set(ids))
    assert {address[1:] for address in addresses if address.startswith("#")} - {*ids} == {"top"}
    assert not [address for address in addresses if ":" in address or address.startswith("/")]
    assert not page.xpath("//script | //style | //@style")
