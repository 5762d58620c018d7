"""Denoised series, the signals of an atlas's regions, and how their correlations depend on motion."""
