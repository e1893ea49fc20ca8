"""Sound files, their streams and their tags."""
