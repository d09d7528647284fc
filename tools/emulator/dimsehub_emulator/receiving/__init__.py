"""This package is the SCP side of an emulated device."""
