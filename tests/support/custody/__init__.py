"""The state machine for custody: a model of the promises, and the storage service beside it."""
