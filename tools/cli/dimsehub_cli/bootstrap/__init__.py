"""The composition root: it connects the services to their adapters and runs them."""
