"""Deliverable plans, and how long they take."""
