"""This package turns a film into pixels, a PDF or a preview.

The drawing functions block, so run them in the `RenderPool`.
"""
