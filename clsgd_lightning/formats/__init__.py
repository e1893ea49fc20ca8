"""Files ↔ arrays: one module for each family of files."""
