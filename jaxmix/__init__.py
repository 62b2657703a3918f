"""Fast, exact N-mixture models: animal abundance from counts that miss some animals."""
