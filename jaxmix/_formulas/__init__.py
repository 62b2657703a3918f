"""Formulas: from text such as `~ elev + I(date ** 2)` and columns of data to a design matrix."""

from jaxmix._formulas.design import Design, Matrix
from jaxmix._formulas.formula import Formula, parse_formula
from jaxmix._formulas.random import RandomTerm

__all__ = ["Design", "Formula", "Matrix", "RandomTerm", "parse_formula"]
