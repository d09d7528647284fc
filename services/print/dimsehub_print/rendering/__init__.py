"""From a film to its pixels, its PDF and its preview. All of it blocks."""
