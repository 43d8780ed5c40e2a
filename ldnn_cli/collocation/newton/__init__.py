"""Solving the collocation equations on a given mesh: start values, Newton's method and continuation."""
