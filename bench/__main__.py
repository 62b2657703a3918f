"""Run the benchmarks, and print a Markdown table."""

import argparse
import os
import platform
from importlib.metadata import version

from bench import (
    closed,
    compilers,
    continent,
    effects,
    kernels,
    measure,
    peer,
    protocols,
    replicates,
    sampling,
    surveys,
    tracks,
)
from bench import open as open_models

# Each benchmark, and whether it reads the real surveys that are kept beside the project.
BENCHMARKS = {
    "mallard": (closed.mallard, True),
    "large": (closed.large, False),
    "million": (closed.million, False),
    "float32": (closed.single, False),
    "command": (closed.command, True),
    "drifting": (open_models.drifting, False),
    "bbs": (open_models.bbs, True),
    "results": (open_models.results, True),
    "tits": (open_models.tits, True),
    "gradient": (open_models.gradient, True),
    "continental": (open_models.continental, False),
    "continent": (continent.config, False),
    "kernels": (kernels.throughput, False),
    "scaling": (kernels.tenfold, False),
    "compilers": (compilers.compilers, False),
    "jay": (protocols.jay, True),
    "removal": (protocols.removal, False),
    "distance": (protocols.distance, False),
    "animals": (protocols.animals, False),
    "effects": (effects.closed, False),
    "analysis": (replicates.analysis, True),
    "replicate": (replicates.replicate, True),
    "study": (replicates.study, False),
    "open_bootstrap": (replicates.open_bootstrap, False),
    "species": (replicates.species, True),
    "blackbird": (sampling.blackbird, True),
    "ricker": (sampling.ricker, False),
    "walks": (tracks.simulator, True),
    "crowds": (tracks.growth, True),
    "evaluation": (tracks.evaluation, True),
}


def main() -> None:
    """Run the benchmarks named on the command line, or all of them."""
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}")
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := [name for name in names if name not in BENCHMARKS]:
        parser.error(f"there is no benchmark called {unknown[0]!r}")

    print(
        f"jaxmix {version('jaxmix')} on JAX {version('jax')}; "
        f"{os.cpu_count()} {platform.machine()} cores"
    )
    print(measure.fresh(measure.hardware))
    if peer.version() is None:
        print("R cannot load unmarked, so jaxmix is timed alone.")
    else:
        print(f"unmarked {peer.version()}. Agreement is jaxmix less unmarked, at its largest.")
    if not surveys.REAL.is_dir() and (real := [name for name in names if BENCHMARKS[name][1]]):
        print(f"Skipped for want of ../shared/data: {', '.join(real)}.")
        names = [name for name in names if name not in real]
    print("\n| Work | jaxmix | Against | Result | Target | Agreement |\n|---|---|---|---|---|---|")
    for name in names:
        BENCHMARKS[name][0]()


if __name__ == "__main__":
    main()
