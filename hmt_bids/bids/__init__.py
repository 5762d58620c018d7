"""Reading BIDS data sets and writing BIDS derivatives."""
