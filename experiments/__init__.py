"""The paper's tables and figures, benchmarks and sweeps. Run `python -m experiments --help`."""
