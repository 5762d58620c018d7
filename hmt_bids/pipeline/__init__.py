"""From arrays to arrays: ``fit`` estimates all that is known of a run, and ``apply`` corrects its echoes."""
