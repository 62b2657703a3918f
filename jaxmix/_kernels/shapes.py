"""Rounding of array sizes, so that similar problems share one compiled program."""


def round_up(size: int, *, bits: int = 3, least: int = 1) -> int:
    """The smallest number from `size` and `least` on with at most `bits` leading binary digits."""
    size = max(size, least)
    unit = 1 << max(size.bit_length() - bits, 0)
    return -(-size // unit) * unit
