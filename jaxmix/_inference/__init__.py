"""The verbs: what users do with a model and data."""
