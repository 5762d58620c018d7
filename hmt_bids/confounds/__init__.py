"""Per-volume regressors and quality measures."""
