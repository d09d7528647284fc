"""This package turns a film into pixels, a PDF or a preview.

The drawing functions block the calling thread, so run them in the `RenderPool`.
"""
