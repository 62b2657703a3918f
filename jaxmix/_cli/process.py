"""What the command sets up for its process: hardware, a compilation cache, plain messages."""

import contextlib
import io
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import jax

from jaxmix._cli.wording import reworded
from jaxmix._errors import JaxmixError, JaxmixWarning, silenced
from jaxmix._hardware import settings
from jaxmix._hardware.cluster import Cluster
from jaxmix._hardware.joining import join_cluster
from jaxmix._hardware.report import using
from jaxmix._report import Notice


def cache_folder() -> Path:
    """Where compiled programs are kept between runs."""
    if chosen := os.environ.get("JAXMIX_CACHE_DIR") or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return Path(chosen)
    usual = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    return (
        Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or usual) / "jaxmix"
    )


def _use_cache() -> None:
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
def plain_messages(cache: bool = False) -> Iterator[list[Notice]]:
    """Print warnings and errors about input as sentences on standard error, with no traceback.

    It gives a list that gains each of jaxmix's warnings. With `cache`, programs are kept on disk.
    """
    heard: list[Notice] = []

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        text = str(message)
        if issubclass(category, JaxmixWarning):
            heard.append(Notice(category, text := reworded(text)))
        click.echo(f"Warning: {text}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("default", JaxmixWarning)
        warnings.showwarning = show
        if cache:
            _use_cache()
        try:
            yield heard
        except JaxmixError as error:
            raise click.ClickException(reworded(str(error))) from None
        except MemoryError:
            raise click.ClickException("This machine has too little memory for that.") from None


@contextlib.contextmanager
def on_hardware(device: Any, precision: Any, memory: Any, joining: bool) -> Iterator[None]:
    """Run a command as its flags ask. Of a cluster's processes, only the first speaks."""
    with contextlib.ExitStack() as stack:
        with plain_messages():
            asked = (
                settings.asked("device")
                if device is None
                else settings.read_device(device, "--device")
            )
            if memory is not None:
                settings.read_memory(memory, "--memory")
            if asked and asked.platform == "cpu" and not jax.config.jax_platforms:  # type: ignore[attr-defined]
                # JAX would otherwise take most of the memory of a card that is not to be used.
                jax.config.update("jax_platforms", "cpu")
            first = not (joining and _joined().rank)
            stack.enter_context(using(device=device, precision=precision, memory=memory))
        if not first:
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(silenced())
        yield


def _joined() -> Cluster:
    """Join the cluster. Its libraries greet it on standard output, which is for results alone."""
    sys.stdout.flush()
    kept = os.dup(1)
    try:
        os.dup2(2, 1)
        return join_cluster()
    finally:
        os.dup2(kept, 1)
        os.close(kept)
