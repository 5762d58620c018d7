"""Command lines: arguments to settings, errors to exit codes."""
