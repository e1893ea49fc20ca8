"""What the noise is: the model, its estimate, and the transform that evens it out."""
