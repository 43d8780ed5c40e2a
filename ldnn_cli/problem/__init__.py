"""A document to a `Problem`: schema, checks, settings and tables. Nothing here imports torch."""
