"""Tests of the correction that need no still twin, so that a lab can run them on its own scans."""
