"""How instances enter the blob store and are named there, and how patients are identified."""
