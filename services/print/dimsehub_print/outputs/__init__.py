"""Where films go. Each output is a kind of job."""
