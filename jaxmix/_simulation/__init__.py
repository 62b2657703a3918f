"""Draws from a bound model, and the counts that it expects."""
