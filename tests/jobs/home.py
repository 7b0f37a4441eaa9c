"""A folder with a job file and its input, as a user would lay it out."""

import csv
import json
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import yaml

from benchmarks.faults.workloads import write_table
from rsdask.cli import main

CENTRES = 30.0 * np.eye(8, 8)


def points(groups, seed=0):
    """One row near the centre of each given group."""
    return CENTRES[list(groups)] + np.random.default_rng(seed).normal(size=(len(groups), 8))


@dataclass
class Home:
    path: Path

    def __post_init__(self):
        self.job = self.path / "job.yaml"
        self.output = self.path / "results"
        (self.path / "incoming").mkdir(parents=True)
        self.configure()

    def configure(self, **keys):
        defaults = {"input": "incoming", "output": "results", "id_column": "id", "linkage": "ward", "clusters": 4}
        defaults["exports"] = ["labels.csv", "clusters.csv"]
        self.job.write_text(yaml.safe_dump(defaults | keys))

    def add(self, name, groups, seed=0, shift=0.0):
        """The rows of NAME.csv have the ids NAME0, NAME1, ..."""
        write_table(self.path / "incoming" / f"{name}.csv", points(groups, seed) + shift, name)

    def status(self, *flags):
        return main(["pipeline", str(self.job), *flags])

    def run(self, *flags):
        assert self.status(*flags) == 0
        return self.summary()

    def summary(self):
        return json.loads((self.output / "summary.json").read_text())

    def table(self, name="labels.csv"):
        with (self.output / "latest" / name).open(encoding="utf-8-sig") as file:
            return list(csv.DictReader(file))

    def labels(self):
        return {row["id"]: int(row["cluster"]) for row in self.table()}

    def versions(self):
        return [int(name) for name in sorted(os.listdir(self.output / "versions"))]
