"""Other notations, each turned into the tokens of the one grammar."""
