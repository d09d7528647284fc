"""Show a stored instance as an image, a header dump, a report or a PDF."""
