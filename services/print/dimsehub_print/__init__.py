"""The print service: films are queued, rendered and sent on."""
