"""The manual's examples run, its links lead somewhere, and it covers the public surface."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import rsdask
from rsdask.cli.app import app
from tests.project import run_page

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def run_examples(page, folder):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    command = [sys.executable, run_page.__file__, page]
    environment["MPLBACKEND"] = "agg"
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=900)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if run_page.BLOCK.search(page.read_text())], ids=lambda p: p.stem
)
def test_examples_run(page, tmp_path):
    result = run_examples(page, tmp_path)
    assert result.returncode == 0, result.stderr[-4000:]


@pytest.mark.parametrize("block", ["```sh\nfalse\ntrue\n```", "```python\n1 / 0\n```"])
def test_a_broken_example_is_noticed(block, tmp_path):
    (tmp_path / "page.md").write_text(block)
    assert run_examples(tmp_path / "page.md", tmp_path).returncode == 1


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    broken = []
    for page in PAGES:
        prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
        for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {link}")
    assert broken == []


def test_the_index_lists_every_page():
    index = ROOT / "docs/index.md"
    linked = {index.parent / name for name in re.findall(r"\]\(([^)#]+)", index.read_text())}
    assert [page.name for page in PAGES[1:] if page not in {index, *linked}] == []
    assert "(docs/index.md" in PAGES[0].read_text()


def test_every_command_and_flag_is_documented():
    page = (ROOT / "docs/command-line.md").read_text()
    for name, command in typer.main.get_command(app).commands.items():
        flags = [flag for parameter in command.params for flag in parameter.opts if flag.startswith("--")]
        assert [word for word in (f"rsdask {name}", *flags) if word not in page] == []


def test_every_public_name_is_documented():
    page = (ROOT / "docs/python.md").read_text()
    assert [name for name in rsdask.__all__ if name not in page or getattr(rsdask, name) is None] == []
