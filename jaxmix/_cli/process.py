"""What the command sets up for its own process: a compilation cache, and plain messages."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import jax

from jaxmix._errors import JaxmixError, JaxmixWarning


def cache_folder() -> Path:
    """Where compiled programs are kept between runs."""
    if chosen := os.environ.get("JAXMIX_CACHE_DIR") or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return Path(chosen)
    usual = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    return (
        Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or usual) / "jaxmix"
    )


def use_cache() -> None:
    """Keep compiled programs on disk. A cache that cannot be written costs only time."""
    try:
        folder = cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


@contextlib.contextmanager
def plain_messages() -> Iterator[None]:
    """Print warnings and errors about input as sentences on standard error, with no traceback."""

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        click.echo(f"Warning: {message}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("default", JaxmixWarning)
        warnings.showwarning = show
        try:
            yield
        except JaxmixError as error:
            raise click.ClickException(str(error)) from None
        except MemoryError:
            raise click.ClickException("This machine has too little memory for that.") from None
