"""What is on a medium: instances, their directory, and pages for a browser."""
