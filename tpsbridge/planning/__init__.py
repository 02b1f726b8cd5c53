"""The one pipeline: pose, solve, export and judge."""
