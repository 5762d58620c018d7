"""Bias correction, brain mask, tissues and standard space for a T1w."""
