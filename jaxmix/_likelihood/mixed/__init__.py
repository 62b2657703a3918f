"""Random effects: their terms on the data, and the likelihood with them integrated out."""
