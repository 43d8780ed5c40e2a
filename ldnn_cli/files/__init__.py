"""Bytes and text in and out: errors, limits, decoding, YAML, CSV and safe writing."""
