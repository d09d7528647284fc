"""The `dimsehub find` command."""
