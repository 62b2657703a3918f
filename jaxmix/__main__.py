"""`python -m jaxmix` is the `jaxmix` command."""

from jaxmix._cli import main

if __name__ == "__main__":
    main(prog_name="jaxmix")
