"""Bounds on a formula, far above real use, so that none can hang or exhaust memory."""

MAX_LENGTH = 5_000  # characters
MAX_DEPTH = 100  # brackets, calls and operations inside one another
MAX_TERMS = 500
MAX_ORDER = 6  # variables in one interaction
MAX_PRODUCTS = 50_000  # pairs of terms multiplied while expanding
MAX_DEGREE = 20  # of a polynomial or spline
MAX_SPLINE = 100  # degrees of freedom or knots
MAX_COLUMNS = 2_000
MAX_CELLS = 500_000_000  # rows times columns: 4 GB
