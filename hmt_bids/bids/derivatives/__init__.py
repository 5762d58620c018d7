"""Naming, writing and reading back derivatives."""
