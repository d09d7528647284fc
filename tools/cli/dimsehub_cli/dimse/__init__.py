"""This package holds the DICOM client (SCU) code that several commands share."""
