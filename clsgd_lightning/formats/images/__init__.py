"""Image files: a module for each family of formats, between `reading` and `writing`."""
