"""The Print SCP. A film exists only in its association until an N-ACTION makes it durable."""
