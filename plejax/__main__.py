"""`python -m plejax` is the `plejax` command."""

from plejax.cli import main

if __name__ == "__main__":
    main(prog_name="plejax")
