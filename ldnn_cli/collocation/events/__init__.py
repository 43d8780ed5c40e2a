"""Equations that are not smooth in their unknowns: the smooth ones that stand in, and event location."""
