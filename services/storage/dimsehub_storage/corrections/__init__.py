"""Corrections: kept as rules, and applied to each copy that becomes current."""
