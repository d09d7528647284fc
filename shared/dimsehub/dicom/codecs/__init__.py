"""Decode and encode pixel data, and convert data sets between transfer syntaxes.

Start with `transcode`, which converts a whole data set, or with `decoder`, which yields frames.
"""
