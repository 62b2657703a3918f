"""The methods on simulated populations, scored against the truth."""
