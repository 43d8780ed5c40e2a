"""Where to cut the domain and when to widen the network."""
