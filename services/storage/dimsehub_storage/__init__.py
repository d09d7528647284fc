"""The storage service, which indexes, finds, forwards, corrects and deletes instances."""
