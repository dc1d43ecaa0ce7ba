import csv

import pytest
from click.testing import CliRunner

from experiments.__main__ import main


@pytest.fixture
def experiment(tmp_path, monkeypatch):
    """Run a command line in an empty folder; return its output and the rows of out/results.csv."""
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        result = CliRunner().invoke(main, f"{line} --out out", catch_exceptions=False)
        assert result.exit_code == code, result.output
        table = tmp_path / "out/results.csv"
        return result.output, list(csv.DictReader(table.read_text().splitlines())) if table.exists() else None

    return run
