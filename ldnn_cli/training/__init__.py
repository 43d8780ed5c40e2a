"""The three stages that train a network on the residual, one to a file."""
