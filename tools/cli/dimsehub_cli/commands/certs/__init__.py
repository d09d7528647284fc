"""The `dimsehub certs` command."""
