"""What all packages share: types, settings, errors and geometry."""
