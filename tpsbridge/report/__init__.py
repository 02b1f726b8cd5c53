"""The summary, the report and the other pages."""
