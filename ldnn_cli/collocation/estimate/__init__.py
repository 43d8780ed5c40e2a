"""The error estimate, with one file for each thing that it bounds."""
