"""Head poses from slices."""
