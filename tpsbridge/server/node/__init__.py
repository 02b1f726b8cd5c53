"""The DICOM node: a host stores a CT and its structures here, and gets a plan and its dose back."""
