"""The order of the slices, from the run itself."""
