"""Orders: how they are checked, recognised, kept and found."""
