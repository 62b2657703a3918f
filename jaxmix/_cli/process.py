"""What the command sets up for its process: hardware, a compilation cache, plain messages."""

import contextlib
import io
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import click
import jax

from jaxmix._cli import cache as programs
from jaxmix._cli.wording import reworded
from jaxmix._errors import JaxmixError, JaxmixWarning, silenced
from jaxmix._hardware import settings
from jaxmix._hardware.cluster import Cluster
from jaxmix._hardware.joining import join_cluster
from jaxmix._hardware.report import using
from jaxmix._report import Notice


@contextlib.contextmanager
def plain_messages(cache: bool = False) -> Iterator[list[Notice]]:
    """Print warnings and errors about input as sentences on standard error, with no traceback.

    It gives a list that gains each of jaxmix's warnings. With `cache`, programs are kept on disk.
    """
    heard: list[Notice] = []

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        text = str(message)
        if cache and programs.handled(text):
            return
        if issubclass(category, JaxmixWarning):
            heard.append(Notice(category, text := reworded(text)))
        click.echo(f"Warning: {text}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("default", JaxmixWarning)
        warnings.showwarning = show
        if cache:
            programs.use()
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
