"""This package supports the custody test, which compares the real services with a model."""
