"""This package reads and writes the containers of a file-set: folder, ZIP, ISO image and disc."""
