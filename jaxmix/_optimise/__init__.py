"""Finds a likelihood's maximum, and works out what kind of maximum it is."""
