"""This package holds the device profiles, as TOML files, and the code that reads them."""
