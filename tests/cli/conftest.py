from dataclasses import dataclass

import pytest
from sklearn.datasets import load_iris

from rsdask.cli import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in a folder that holds iris.csv."""
    monkeypatch.chdir(tmp_path)
    iris = load_iris()
    lines = [
        ",".join([f"plant-{at}", *map(str, row), iris.target_names[kind]])
        for at, (row, kind) in enumerate(zip(iris.data, iris.target, strict=True))
    ]
    (tmp_path / "iris.csv").write_text("\n".join(["name,sepal,sepal_width,petal,petal_width,species", *lines, ""]))

    def run(command, *more):
        status = main([*command.split(), *more])
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def iris_store(cli):
    outcome = cli("run iris.csv tree --id-column name --scale minmax")
    assert outcome.status == 0, outcome.err
    return outcome
