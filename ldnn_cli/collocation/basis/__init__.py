"""Legendre series on pieces: points, meshes and interpolation."""
