"""The metadata of studies, series and instances, as JSON or XML (PS3.18 10.4.1.1.2)."""
