"""Compiled kernels' helpers, threads, splines and linear algebra. Nothing here knows of fMRI."""
