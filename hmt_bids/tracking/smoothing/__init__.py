"""The prior over time, and the posterior of all poses together. It knows nothing of images."""
