"""This module lets `python -m dimsehub_cli` do the same as `dimsehub`."""

from dimsehub_cli.main import main

main()
