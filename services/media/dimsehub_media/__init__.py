"""The media service: file-sets out to discs, images and folders, and in from them."""
