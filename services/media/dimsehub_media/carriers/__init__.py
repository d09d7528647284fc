"""What holds a file-set: a folder, a ZIP, an ISO image or a disc."""
