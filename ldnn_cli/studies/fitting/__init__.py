"""Fitting parameters to measurements by nonlinear least squares."""
