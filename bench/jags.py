"""JAGS, when R can load rjags."""

import concurrent.futures
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_HERE = Path(__file__).parent


def available() -> bool:
    """Whether R can load rjags."""
    command = ["Rscript", "-e", "library(rjags)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True, check=False).returncode
    )


def run(
    model: str, data: Any, inits: Any, wanted: list[str], warmup: int, draws: int
) -> tuple[float, np.ndarray]:
    """The seconds that a chain on each core takes, and the draws by chain, draw and quantity."""
    chains = range(1, max(os.cpu_count() or 1, 2) + 1)
    with tempfile.TemporaryDirectory() as folder:
        names = ", ".join(f'"{name}"' for name in wanted)
        job = f"data <- {_list(data)}\ninits <- {_list(inits)}\nwanted <- c({names})\n"
        Path(folder, "job.R").write_text(job)

        def chain(number: int) -> None:
            command = ["Rscript", _HERE / "jags.R", _HERE / model, folder, number, warmup, draws]
            done = subprocess.run(
                list(map(str, command)), capture_output=True, text=True, check=False
            )
            if done.returncode:
                raise RuntimeError(f"JAGS failed:\n{done.stderr}")

        began = time.perf_counter()
        with concurrent.futures.ThreadPoolExecutor(len(chains)) as pool:
            list(pool.map(chain, chains))
        seconds = time.perf_counter() - began
        return seconds, np.array([pd.read_csv(Path(folder, f"{i}.csv")) for i in chains])


def _list(values: dict[str, Any]) -> str:
    def in_r(value: Any) -> str:
        array = np.asarray(value)
        numbers = f"c({', '.join(map(repr, array.ravel().tolist()))})"
        return f"matrix({numbers}, {len(array)}, byrow = TRUE)" if array.ndim == 2 else numbers

    return f"list({', '.join(f'{name} = {in_r(x)}' for name, x in values.items())})"
