"""A program that follows the last release's manual keeps working, but for the breaks that are named here."""

import re
import subprocess
from pathlib import Path

import pytest
import typer

import rsdask
from rsdask.cli.app import app
from rsdask.runtime.clusters.config import load_config
from tests.project.run_page import BLOCK, run_page
from tests.promises.stores import RELEASES, printed

ROOT = Path(__file__).resolve().parents[2]
RELEASE = RELEASES[max(RELEASES)]

# Deliberate breaks, each with its upgrade step in CHANGELOG.md. For a file: the released text and what replaces it.
UPGRADES = {}
# Names and flags that were removed on purpose, likewise.
REMOVED = set()


def git(*arguments):
    try:
        return subprocess.run(["git", "-C", ROOT, *arguments], capture_output=True, text=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"needs git, and a clone whose history holds {RELEASE}", allow_module_level=True)


def released(name):
    text = git("show", f"{RELEASE}:{name}")
    for old, new in UPGRADES.get(name, {}).items():
        assert old in text
        text = text.replace(old, new)
    return text


FILES = git("ls-tree", "-r", "--name-only", RELEASE, "README.md", "docs", "pipelines", "cluster_configs").split()
PAGES = {name: released(name) for name in FILES if name.endswith(".md")}


@pytest.mark.parametrize("name", [name for name, text in PAGES.items() if BLOCK.search(text)])
def test_examples_run(name, example_folder):
    run_page(PAGES[name], f"{name} at {RELEASE}")


def test_the_commands_flags_and_names_that_it_lists_exist():
    commands = typer.main.get_command(app)
    parameters = [one for command in (commands, *commands.commands.values()) for one in command.params]
    known = {"--help", *(flag for one in parameters for flag in one.opts), *commands.commands}
    page = PAGES["docs/command-line.md"]
    assert {*re.findall(r"--[a-z][a-z-]*", page), *re.findall(r"(?m)(?:^|`)rsdask ([a-z]+)", page)} - known <= REMOVED
    names = set(re.findall(r"(?m)^    def ([a-z]\w*)", released("rsdask/hierarchy.py").partition("__getstate__")[0]))
    names |= set(re.findall(r'(?m)^    "(\w+)",', released("rsdask/__init__.py")))
    assert len(names) > 20
    assert names - {*dir(rsdask), *dir(rsdask.Hierarchy)} <= REMOVED


def test_its_job_files_and_cluster_files_are_valid(tmp_path):
    names = [name for name in FILES if name.endswith(".yaml")]
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(released(name))
    (certificates := tmp_path / "cluster_configs/certificates").mkdir()
    for name in ("ca.pem", "client.pem", "client.key"):
        (certificates / name).touch()
    for name in names:
        if name.startswith("pipelines/"):
            printed("pipeline", tmp_path / name, "--check")
        else:
            load_config(tmp_path / name)
