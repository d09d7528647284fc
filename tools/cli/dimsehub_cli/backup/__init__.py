"""This package backs up an embedded hub and restores it. It prints nothing itself."""
