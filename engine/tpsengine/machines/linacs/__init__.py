"""Photon machines."""
