"""The one loop (train, verify, refine), its verdict, and `Solution`."""
