"""`python -m pisdask`."""

from pisdask.cli.main import main

if __name__ == "__main__":
    main(prog_name="pisdask")
