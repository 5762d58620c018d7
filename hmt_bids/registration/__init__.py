"""Similarity measures, their compiled kernels, and rigid fits."""
