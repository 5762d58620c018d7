"""Learning from a run how its distortion and its signal change with the pose."""
