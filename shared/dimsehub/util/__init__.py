"""Small helpers for files, text, sockets, threads and tasks."""
