"""This package delivers prints to their destinations. Each output is the handler of a job kind."""
