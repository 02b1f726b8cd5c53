"""Photon dose by a pencil beam. docs/photons.md describes the model."""
