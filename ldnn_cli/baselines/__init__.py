"""Other methods, run on the same problem for comparison."""
