"""The manual's examples run, its links lead somewhere, and it covers the public surface."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import typer
from sklearn.metrics import adjusted_rand_score

import rsdask
from rsdask.cli.app import app
from tests.project.run_page import BLOCK, run_page, run_shell

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MEASUREMENTS = sorted((ROOT / "benchmarks/results").glob("*.md"))


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda p: p.stem)
def test_examples_run(page, example_folder):
    run_page(page.read_text(), page)


def test_the_first_command_of_the_readme_runs_on_embeddings(example_folder):
    topics = np.arange(90) % 3
    vectors = np.eye(3, 8)[topics] + np.random.default_rng(0).normal(0, 0.05, (90, 8))
    texts = [f"{('lost card', 'exchange rate', 'cash machine')[topic]} {at}" for at, topic in enumerate(topics)]
    pq.write_table(pa.table({"text": texts, "embedding": list(vectors)}), "embeddings.parquet")
    run_shell(re.search(r"^rsdask .*", PAGES[0].read_text(), re.MULTILINE)[0])
    assert adjusted_rand_score(topics, rsdask.open("tree.zarr").labels(n_clusters=3)) == 1
    assert Path("report.html").stat().st_size > 10_000


@pytest.mark.parametrize("block", ["sh\nfalse\ntrue", "sh\nrsdask info absent\ntrue", "python\n1 / 0"])
def test_a_broken_example_is_noticed(block, example_folder):
    with pytest.raises((subprocess.CalledProcessError, ZeroDivisionError)):
        run_page(f"```{block}\n```", "page")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    broken = []
    for page in PAGES + MEASUREMENTS:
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


def words_of_code(page):
    """Whole words, and only from code, so that neither --clusters nor the prose can pass for --cluster or `cluster`."""
    code = " ".join(re.findall(r"```.*?```|`[^`\n]*`", (ROOT / page).read_text(), re.DOTALL))
    return {*re.findall(r"[\w-]+", code), *re.findall(r"rsdask [a-z]+", code)}


def test_every_command_and_flag_is_documented():
    wanted = set()
    for name, command in typer.main.get_command(app).commands.items():
        wanted |= {f"rsdask {name}", *(flag for one in command.params for flag in one.opts if flag.startswith("--"))}
    assert wanted - words_of_code("docs/command-line.md") == set()


def test_every_public_name_is_documented():
    methods = [name for name in vars(rsdask.Hierarchy) if not name.startswith("_")]
    assert set(rsdask.__all__) - words_of_code("docs/python.md") == set()
    assert set(methods).difference(*map(words_of_code, PAGES)) == set()
    for name in rsdask.__all__:
        getattr(rsdask, name)
