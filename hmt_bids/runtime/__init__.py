"""Jobs, the resources that they may use, and caches."""
