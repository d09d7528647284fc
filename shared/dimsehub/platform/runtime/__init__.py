"""What every service process has: health, metrics, logs, the token and a draining stop."""
