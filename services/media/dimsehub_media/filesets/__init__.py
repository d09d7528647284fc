"""This package builds and scans the content of a medium: instances, DICOMDIR and web pages."""
