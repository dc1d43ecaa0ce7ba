"""The manual's Python examples run, and its reference covers exactly what is public."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

import plejax

ROOT = Path(__file__).parent.parent
MODULES = (plejax, plejax.core, plejax.functional, plejax.io, plejax.solvers)
PAGES = (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
EXAMPLES = {
    page.name: blocks
    for page in PAGES
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    exec("\n".join(EXAMPLES[page]), namespace)
    assert namespace["plejax"] is plejax


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_the_reference_lists_exactly_the_public_names(module):
    page = ROOT / f"docs/api-{module.__name__.split('.')[-1]}.md"
    listed = re.findall(r"^::: (\S+)$", page.read_text(encoding="utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(f"{module.__name__}.{name}" for name in module.__all__)


def test_every_public_function_has_an_example_that_calls_it():
    public = [getattr(module, name) for module in MODULES for name in module.__all__]
    functions = [value for value in public if callable(value) and not inspect.isclass(value)]
    lacking = [
        f"{function.__module__}.{function.__name__}"
        for function in functions
        if not any(
            f"{function.__name__}(" in example.source
            for example in doctest.DocTestParser().get_examples(function.__doc__ or "")
        )
    ]
    assert lacking == []


def test_every_picture_is_shown_once():
    shown = [
        page.parent / target
        for page in PAGES
        for target in re.findall(r"!\[[^]]*\]\(([^)]+)\)", page.read_text(encoding="utf-8"))
    ]
    assert sorted(shown) == sorted((ROOT / "docs/images").rglob("*.png"))
