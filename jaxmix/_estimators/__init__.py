"""Estimators that stand apart from `fit`, in NumPy and SciPy alone."""

from jaxmix._estimators.burnham_overton import jackknife
from jaxmix._estimators.chao_lee import chao, lee_chao
from jaxmix._estimators.correction import correct_for_availability
from jaxmix._estimators.removal import removal_by_site
from jaxmix._estimators.song_rates import SingingRate, singing_rate
from jaxmix._estimators.song_times import SingingTimes, singing_times

__all__ = [
    "SingingRate",
    "SingingTimes",
    "chao",
    "correct_for_availability",
    "jackknife",
    "lee_chao",
    "removal_by_site",
    "singing_rate",
    "singing_times",
]
