"""Piecewise Legendre series: the mesh, points on it, and the evaluation of a series at those points."""
