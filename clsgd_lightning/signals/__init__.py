"""Files to vectors and back: images, sounds, tables and synthetic points."""
