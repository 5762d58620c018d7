"""The methods of Chen et al., which match slices to the T1w."""
