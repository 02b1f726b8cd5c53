"""From plans and doses to checked DICOM objects."""
