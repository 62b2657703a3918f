"""The continental config: its time and memory here, and the counts that a projection needs."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from bench import operations
from bench.measure import fresh, gigabytes, line, shown

_CONFIG = Path(__file__).resolve().parents[1] / "configs" / "continental.toml"


def _run() -> tuple[float, float, float, operations.Counts, dict[str, Any]]:
    import jax

    from jaxmix._cli import analysis

    jax.config.update("jax_enable_compilation_cache", False)
    options = {"data": None, "species": None, "max_abundance": None, "replicates": None}
    ledger, began = operations.Ledger(), time.perf_counter()
    with ledger.open():
        found = analysis.run(_CONFIG, None, lambda _: None, studies=(), **options)
    seconds, peak = time.perf_counter() - began, gigabytes()
    return seconds, peak, _on_host(), ledger.counts(), found["models"]["regional"]["species"]


def _on_host() -> float:
    """The seconds that a middling species spends outside compiled programs, on one thread."""
    import jaxmix as jm
    from jaxmix import _batches
    from jaxmix._cli import config, model_sections, simulate_section

    settings = config.read_config(_CONFIG)
    model = model_sections.model_of(settings, settings.model[0], None)
    counts, ledger = simulate_section.datasets(settings)["bird 10"], operations.Ledger()
    began = time.perf_counter()
    with ledger.open():
        next(_batches.in_threads(lambda data: jm.fit(model, data).trend(), [counts]))
    return time.perf_counter() - began - ledger.seconds


def config() -> None:
    """Twenty species on 4,000 routes over 55 years, simulated, fitted and reported."""
    seconds, peak, host, counts, species = fresh(_run)
    trends = [(x["trend"], x["true_trend"]) for x in species.values() if "trend" in x]
    gaps = np.array([abs(x["estimate"] - true) for x, true in trends])
    covered = sum(x["lower"] <= true <= x["upper"] for x, true in trends)
    converged = sum(x["status"] == "converged" for x in species.values())
    agreement = f"{converged} converged; trends within {gaps.max():.3f}% a year; {covered} cover"
    line("The continental config", shown(seconds), "-", f"{peak:.2f} GB", "-", None, agreement)
    flops, written, _ = np.array(counts) / len(species)
    work = f"{flops / 1e9:.0f} GFLOP in products; {written / 1e9:.0f} GB written, if nothing fuses"
    line("Each of its species", work, "-", f"{shown(host)} on the host", "-", None, "-")
