"""Orders from the files that people save."""
