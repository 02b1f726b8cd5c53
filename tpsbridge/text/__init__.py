"""Files as people type them: encodings, tables, numbers and YAML."""
