"""Proton dose by Monte Carlo simulation. docs/monte-carlo.md describes the physics."""
