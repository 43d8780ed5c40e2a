"""Unbounded solutions: the exponents at singular points, and the choice of weights that follows from them."""
