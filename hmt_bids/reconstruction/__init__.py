"""Images from moved slices."""
