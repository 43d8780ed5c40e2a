"""Training one window: start values, then Adam, L-BFGS and Gauss-Newton."""
