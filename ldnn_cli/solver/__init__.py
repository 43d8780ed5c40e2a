"""The one loop (train, verify, refine), its error estimate and verdict, and `Solution`."""
