"""A finished plan with its dose and figures, in memory and in a folder."""
