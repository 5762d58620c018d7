"""The steps of a run, a participant and a group, in the order they happen."""
