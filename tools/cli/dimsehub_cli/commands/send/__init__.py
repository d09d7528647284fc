"""The `dimsehub send` command."""
