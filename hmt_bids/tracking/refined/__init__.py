"""The default method, which matches slices to the run's own signal model."""
