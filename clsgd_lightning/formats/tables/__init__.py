"""Tables of points, in the dialect that they came in."""
