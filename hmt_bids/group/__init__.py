"""Combining finished runs: which of them count, a subject's fixed effects, and the group's tests."""
