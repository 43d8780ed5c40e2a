"""Quadrature rules that follow an integrand."""
