"""Numerical kernels: arrays in, arrays out. Sites lie along the last axis."""
