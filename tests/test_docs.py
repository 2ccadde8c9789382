"""Runs the README and each page of the manual as a reader would, in an empty folder.

A page's Python blocks share one namespace, and start in JAX's default precision. A block with
`title="name"` is also saved under that name. Of a shell block, the `kalmanjax` commands are run.
"""

import os
import re
import shlex
import sys
import textwrap
import types
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest
from typer.testing import CliRunner

import kalmanjax as kj
from kalmanjax.cli.app import app

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MARKS = dict.fromkeys(("filters", "online-parameters"), (pytest.mark.slow,))
MARKS |= dict.fromkeys(("README", "tutorial"), ())
BLOCK = re.compile(r"^( *)```(\w*)([^\n]*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


def run_commands(text):
    for line in text.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True) if line.startswith("kalmanjax ") else []
        # The demo has a test of its own.
        if words and words[1] != "demo":
            words, target = (words[:-2], words[-1]) if ">" in words else (words, os.devnull)
            result = CliRunner().invoke(app, words[1:], catch_exceptions=False)
            assert result.exit_code == 0, f"{line}\n{result.stderr}"
            Path(target).write_text(result.stdout, encoding="utf-8")


@pytest.fixture
def fresh_start(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    # With this set, a command leaves the test process's cache as it is.
    cache = "JAX_COMPILATION_CACHE_DIR"
    monkeypatch.setenv(cache, os.environ.get(cache, ""))
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)
    plt.close("all")
    jax.clear_caches()


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=MARKS.get(page.stem, pytest.mark.thorough))
        for page in PAGES
        if BLOCK.search(page.read_text(encoding="utf-8"))
    ],
    ids=lambda page: page.stem,
)
def test_a_page_runs(page, fresh_start, monkeypatch):
    run_page(page, monkeypatch)


def run_page(page, monkeypatch):
    text, module = page.read_text(encoding="utf-8"), types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    for block in BLOCK.finditer(text):
        language, code = block[2], textwrap.dedent(block[4])
        if title := re.search(r'title="(.+?)"', block[3]):
            Path(title[1]).write_text(code, encoding="utf-8")
        if language == "python":
            # Blank lines make a traceback show the page's own line numbers.
            code = "\n" * text.count("\n", 0, block.start(4)) + code
            exec(compile(code, page, "exec"), vars(module))
        elif language in ("sh", "bash", "shell"):
            run_commands(code)


def test_the_manual_names_only_what_exists():
    for page in PAGES:
        for name in set(re.findall(r"\bkj((?:\.plot|\.catalog)?\.\w+)", page.read_text("utf-8"))):
            owner = kj
            for part in name.split(".")[1:]:
                assert hasattr(owner, part), f"{page.name} mentions kj{name}"
                owner = getattr(owner, part)


def test_every_status_has_its_remedy():
    text = (ROOT / "docs" / "diagnostics.md").read_text(encoding="utf-8")
    assert [status.name for status in kj.Status if f"`{status.name}`" not in text] == []
