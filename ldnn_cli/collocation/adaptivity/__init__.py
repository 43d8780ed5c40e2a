"""hp-adaptivity: where to split the domain, and when to raise the degree."""
