"""The numerical core: hp-adaptive Legendre collocation with an a posteriori error estimate."""
