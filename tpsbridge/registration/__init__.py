"""Laying one CT over another: rigidly, and by deformation."""
