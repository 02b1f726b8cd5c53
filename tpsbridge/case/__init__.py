"""One patient's CT and structures, and the matter that they stand for."""
