"""What an expression can do between its samples, by interval arithmetic over boxes."""
