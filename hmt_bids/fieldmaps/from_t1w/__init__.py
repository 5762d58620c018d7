"""The static distortion of a run that has no field map, from its fit to the T1w."""
