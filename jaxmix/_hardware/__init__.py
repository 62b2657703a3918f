"""Where work runs: the devices, the precision, the memory budget, and the other machines."""
