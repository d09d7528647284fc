"""The runtime of a service process: start and stop, HTTP, authentication, health and logs."""
