"""Radiation dose: read from reports and steps, counted once, and summarised."""
