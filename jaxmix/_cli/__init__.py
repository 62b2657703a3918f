"""The `jaxmix` command."""

import gc

from jaxmix._cli.commands import main

__all__ = ["main", "run"]


def run() -> None:
    """`main`, in a process of its own."""
    # The imports' objects last to the end, and searching them for garbage takes half a second.
    gc.freeze()
    main(prog_name="jaxmix")
