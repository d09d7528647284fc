"""The effect of ADT messages on orders, and the reviews that hold doubtful messages."""
