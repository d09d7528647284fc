"""The contracts between services: the events that they publish, and the calls that they handle.

The docstrings of the models and of their fields are published in the OpenAPI document and in the
events' JSON Schemas. Write them for somebody who uses the API and does not read this code.
"""
