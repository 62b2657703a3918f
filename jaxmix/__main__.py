"""`python -m jaxmix` is the `jaxmix` command."""

from jaxmix._cli import main

main(prog_name="jaxmix")
