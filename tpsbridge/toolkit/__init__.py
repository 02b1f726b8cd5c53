"""For Python programs: the dose operator, and `init`, `machine` and `schema` as functions."""
