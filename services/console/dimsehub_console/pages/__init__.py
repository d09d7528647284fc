"""What the web page shows: its files, the overview, the exam search and the timeline."""
