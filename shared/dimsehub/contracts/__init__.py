"""What the services tell each other (events) and request from each other (calls)."""
