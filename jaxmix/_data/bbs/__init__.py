"""The North American Breeding Bird Survey, as the USGS releases it."""

from jaxmix._data.bbs.read import read_bbs

__all__ = ["read_bbs"]
