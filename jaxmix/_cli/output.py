"""Results as JSON and as CSV files."""

import json
import math
import os
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from jaxmix._errors import DataError
from jaxmix._results.fit import Fit


def record(fit: Fit) -> dict[str, Any]:
    """What `--json` prints of a fit."""
    return {
        "status": fit.status,
        "message": fit.message,
        "loglik": fit.loglik,
        "aic": fit.aic,
        "aicc": fit.aicc,
        "coef": fit.coef.to_dict(),
        "se": fit.se.to_dict(),
    }


def as_json(value: Any) -> str:
    """Strict JSON, which has no infinity: a number that is not finite becomes null."""

    def strict(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: strict(inner) for key, inner in item.items()}
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(strict(value), indent=2, allow_nan=False)


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a CSV file whole or not at all."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            draft = Path(scratch) / path.name
            table.to_csv(draft)
            draft.replace(path)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {os.strerror(error.errno or 0)}.") from None


def as_text(table: pd.DataFrame) -> str:
    """A table for the terminal."""
    return table.rename_axis(index=None).to_string(float_format="{:.3f}".format)
