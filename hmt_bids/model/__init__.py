"""What a slice should look like at a pose: the reference, and the physical effects on it."""
