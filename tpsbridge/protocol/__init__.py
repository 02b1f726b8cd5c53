"""The protocol: its keys and its goals."""
