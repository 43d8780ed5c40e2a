"""The expression language: parsing and printing of trees, calculus on them, and their values in NumPy."""
