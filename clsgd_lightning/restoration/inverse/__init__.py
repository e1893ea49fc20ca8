"""Inverse problems: the degradations in `operators`, the solver in `admm`, and images and files around them."""
