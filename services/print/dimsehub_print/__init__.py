"""The print service queues films, renders them, and delivers them to their outputs."""
