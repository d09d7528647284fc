"""How instances are written to the blob store and named there, and how patients are matched."""
