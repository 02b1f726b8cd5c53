"""Beam models."""
