"""The page of jobs, and what monitoring reads."""
