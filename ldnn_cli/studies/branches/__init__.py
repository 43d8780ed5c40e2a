"""Several solutions of a nonlinear equation, and their branches as a parameter varies."""
