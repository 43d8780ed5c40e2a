"""Tikhonov's regularisation of ill-posed linear equations."""
