"""The manual's Python examples run, and it names all that is public."""

import re
from pathlib import Path

import pytest

import plejax

ROOT = Path(__file__).parent.parent
EXAMPLES = {
    page.name: blocks
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    exec("\n".join(EXAMPLES[page]), namespace)
    assert namespace["plejax"] is plejax


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    names = [
        *plejax.__all__,
        *plejax.core.__all__,
        *plejax.solvers.__all__,
        *plejax.functional.__all__,
        *plejax.io.__all__,
    ]
    assert [name for name in names if not re.search(rf"`{name}\b", reference)] == []
