"""Adaptive composite Gauss-Legendre quadrature, with graded panels toward singular points."""
