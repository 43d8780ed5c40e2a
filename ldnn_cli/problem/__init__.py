"""Text to `Problem`: YAML, expression trees, validation. Nothing here imports torch."""
