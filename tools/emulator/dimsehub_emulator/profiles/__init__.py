"""What each device does, as data: one TOML file for each."""
