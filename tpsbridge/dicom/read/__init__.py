"""From DICOM objects to images, structures, plans and doses."""
