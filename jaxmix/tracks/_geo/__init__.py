"""Coordinates, regions and rasters. Their libraries are an extra, and load on first use."""
