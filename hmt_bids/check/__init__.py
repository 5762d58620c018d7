"""A verdict on each run in a scanner's export folder, while the subject is still in the scanner."""
