"""The static field, from field maps of each kind, and its place in a run."""
