"""One made-up body, and the pictures that X-rays, CT and PET give of it."""
