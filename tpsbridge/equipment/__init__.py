"""Machines and CT calibrations, from the files that users bring."""
