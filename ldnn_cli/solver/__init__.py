"""The one loop (train, estimate, refine), its verdict, and `Solution`."""
