"""Decode and encode pixel data, and convert data sets between transfer syntaxes.

The module `transcode` converts a whole data set, and the module `decoder` yields frames.
"""
