"""DICOM files. What reading and writing share stands here."""
