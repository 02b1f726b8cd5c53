"""Searching gantry angles round any fixed-beam method. docs/angles.md describes it."""
