"""The questions that each service answers, and their answers."""
