"""This package holds the steps of a device's workflow, with one module for each service."""
