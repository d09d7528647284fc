"""The Print SCP. A film lives in its association until an N-ACTION makes it durable."""
