"""Scanning ion machines, and the physics that the built-in ones are computed from."""
