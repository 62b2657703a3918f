"""Binds a model to data, giving arrays and one pure function."""
