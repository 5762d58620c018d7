"""Simulated runs with known motion, and the measures that score a method on them."""
