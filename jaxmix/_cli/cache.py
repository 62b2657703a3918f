"""The command's cache of compiled programs."""

import contextlib
import os
import re
import sys
import warnings
from pathlib import Path

import jax

_UNREADABLE = "Error reading persistent compilation cache"


def _folder() -> Path:
    """Where compiled programs are kept between runs."""
    if chosen := os.environ.get("JAXMIX_CACHE_DIR") or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return Path(chosen)
    usual = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    return (
        Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or usual) / "jaxmix"
    )


def use() -> None:
    """Keep compiled programs on disk. A cache that cannot be written costs only time."""
    try:
        folder = _folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
    warnings.filterwarnings("always", _UNREADABLE)


def handled(warning: str) -> bool:
    """Whether JAX warns of an entry that it cannot read, which is then cleared for a new one.

    A kill or a full disk can leave half an entry, and JAX never writes over one. It names only the
    program, so that program's entries for other shapes go too.
    """
    if not warning.startswith(_UNREADABLE):
        return False
    if program := re.search(r"entry for '(\w+)'", warning):
        with contextlib.suppress(OSError):
            for entry in _folder().glob(f"{program[1]}-*-cache"):
                entry.unlink(missing_ok=True)
    return True
