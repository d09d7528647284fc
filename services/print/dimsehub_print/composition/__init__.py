"""This package lays out stored or uploaded images on films, for `dimsehub print`."""
