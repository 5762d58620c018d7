"""Task statistics, on arrays."""
