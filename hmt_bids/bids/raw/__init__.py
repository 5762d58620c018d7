"""Finding, checking and loading raw data."""
