"""`python -m jaxmix` is the `jaxmix` command."""

from jaxmix._cli import run

if __name__ == "__main__":
    run()
