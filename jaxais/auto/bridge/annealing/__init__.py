"""The bridge from a fit to the target, for a run whose importance weights do not pass the check."""
