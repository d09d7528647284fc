"""The steps of an exam, one module for each service."""
