"""The index: which versions of each instance the hub holds, and which one queries find."""
