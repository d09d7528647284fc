"""This package models a synthetic body, and computes X-ray, CT and PET images of it."""
