"""The media service exports file-sets to discs, disc images and folders, and imports them."""
