"""The commands `init`, `machine` and `schema`, as functions."""
