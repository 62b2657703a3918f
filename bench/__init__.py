"""Times jaxmix beside R's unmarked, on the same data in the same run: `python -m bench`."""
