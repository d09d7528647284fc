"""The calls of every service, with their request and response models.

A module declares each `Call` as a constant, which is how the catalogue finds it.
"""
