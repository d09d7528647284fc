"""Radiation dose: read from dose reports and MPPS, counted once, and summarised."""
