"""Planning whole sets of patients."""
