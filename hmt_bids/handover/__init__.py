"""Hand corrected runs over to fMRIPrep, and give its results the real motion."""
