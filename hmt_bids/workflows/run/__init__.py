"""One run, through its three stages: fit, resample and analyse."""
