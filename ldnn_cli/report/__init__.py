"""Results as tables, plots, JSON, CSV and JUnit XML."""
