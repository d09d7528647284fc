"""This package is the `dimsehub` command. It is also the only code that knows all the services."""
