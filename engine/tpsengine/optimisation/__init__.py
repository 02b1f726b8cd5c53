"""Objectives, and the one optimiser that weighs what a method chose to deliver."""
