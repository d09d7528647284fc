"""What every service runs on: ports and their adapters, jobs, the runtime, TLS and audit."""
