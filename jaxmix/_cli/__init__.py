"""The `jaxmix` command."""

from jaxmix._cli.commands import main

__all__ = ["main"]
