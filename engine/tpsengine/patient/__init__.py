"""The CT as matter: its calibration, materials and overrides."""
