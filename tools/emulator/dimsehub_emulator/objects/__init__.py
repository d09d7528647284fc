"""This package generates what a device produces: phantom images, documents and dose reports."""
