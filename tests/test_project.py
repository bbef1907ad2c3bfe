"""The manual's code runs, and the package keeps to its layout and its public names."""

import ast
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import pymc_apm
from pymc_apm.mcmc import messages

ROOT = Path(__file__).parents[1]
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if CODE.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs_without_a_warning_from_the_sampler(
    page, tmp_path, monkeypatch, said
):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    exec(compile("\n".join(CODE.findall(page.read_text("utf-8"))), page.name, "exec"), namespace)
    assert namespace["idata"].sample_stats["accept_rate"].mean() > 0.1
    kinds = [
        text.split("{")[0][:25]
        for kind, text in messages.TEXTS.items()
        if kind not in messages.ADVICE
    ]
    assert not [message for kind in (*kinds, "runs in NumPy") for message in said(kind)]


def test_the_influenza_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(ROOT / "examples" / "influenza.py"), run_name="__main__")
    assert (tmp_path / "output" / "influenza.png").exists()
    assert np.corrcoef(names["middle"][:14], names["IN_BED"])[0, 1] > 0.97


def test_every_message_and_public_name_is_in_the_manual():
    headings = re.findall(r"^### (.*)", (ROOT / "docs/troubleshooting.md").read_text("utf-8"), re.M)
    for text in messages.TEXTS.values():
        assert any(text.startswith(heading.rstrip(" …")) for heading in headings), text
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    assert set(re.findall(r":: pymc_apm\.(\w+)$", reference, re.M)) == set(pymc_apm.__all__)


LAYERS = {
    "mcmc": {"numpy", "scipy"},
    "estimators": {"numpy", "scipy", "numba", "cloudpickle", "mcmc"},
    "step": {"numpy", "pymc", "pytensor", "rich", "cloudpickle", "estimators", "mcmc"},
    "diagnostics": {
        "numpy",
        "scipy",
        "arviz",
        "xarray",
        "pandas",
        "matplotlib",
        "estimators",
        "mcmc",
    },
}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    imported = set()
    for path in (ROOT / "pymc_apm" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                name = getattr(node, "module", None) or node.names[0].name
                imported.add(name.removeprefix("pymc_apm.").split(".")[0])
    assert imported - sys.stdlib_module_names - {layer} <= LAYERS[layer]
