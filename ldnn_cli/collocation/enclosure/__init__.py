"""Interval enclosures of expressions over boxes, used to find features that lie between sample points."""
