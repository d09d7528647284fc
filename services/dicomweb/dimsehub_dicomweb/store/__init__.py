"""STOW-RS: the Store transaction of the Studies Service (PS3.18 10.5)."""
