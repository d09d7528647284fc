"""Readers for the order files that people import: CSV, JSON and DICOM worklist files."""
