"""WADO-RS and WADO-URI (PS3.18 9 and 10.4), apart from metadata. Start at `api.py`."""
