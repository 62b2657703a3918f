"""Whether the chains can be trusted: the rank-based measures of Vehtari et al. (2021)."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtri

_Draws = Float[np.ndarray, "chain draw item"]
_PIECE = 256  # items at a time, which bounds the memory


def _halves(draws: _Draws) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _scores(draws: _Draws) -> np.ndarray:
    """Normal scores. Repeated draws share their mean rank."""
    # SciPy's `rankdata` takes half a second to import.
    ranks = pd.DataFrame(draws.reshape(-1, draws.shape[2])).rank().to_numpy()
    return np.asarray(ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4))).reshape(draws.shape)


def _measures(draws: _Draws) -> dict[str, np.ndarray]:
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    def size(values: np.ndarray) -> np.ndarray:
        count = values.shape[0] * values.shape[1]
        found = np.asarray(effective_sample_size(values))
        # Draws that alternate can seem to be worth more than any number, or a negative one.
        return np.where(found < 0, np.inf, found).clip(max=count * np.log10(count))

    draws = _halves(draws.astype(float))
    low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=(0, 1))
    scores, folded = _scores(draws), _scores(np.abs(draws - middle))
    return {
        "mcse": draws.std(axis=(0, 1), ddof=1) / np.sqrt(size(draws)),
        "ess_bulk": size(scores),
        "ess_tail": np.minimum(size(1.0 * (draws <= low)), size(1.0 * (draws <= high))),
        "r_hat": np.maximum(gelman_rubin(scores), gelman_rubin(folded)),
    }


def measures(draws: _Draws) -> dict[str, np.ndarray]:
    """Each item's `mcse` of the mean, `ess_bulk`, `ess_tail` and `r_hat`; NaN if it never moves."""
    with np.errstate(all="ignore"):
        found = [_measures(draws[..., i : i + _PIECE]) for i in range(0, draws.shape[2], _PIECE)]
    moving = np.ptp(draws, axis=(0, 1)) > 0
    whole = {name: np.concatenate([x[name] for x in found]) for name in found[0]}
    return {name: np.where(moving, x, np.nan) for name, x in whole.items()}
