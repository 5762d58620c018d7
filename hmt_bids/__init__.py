"""Head motion correction for fMRI, slice by slice."""

__version__ = "0.1.0"
