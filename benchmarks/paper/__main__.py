"""Run the paper's experiments, and write their plots and page."""

import argparse
import re
import sys
from collections.abc import Callable
from pathlib import Path

from benchmarks.datasets import shared_file
from benchmarks.paper import alpha, faces, growth, networks, rand

SECTIONS: dict[str, Callable[[Path], str]] = {
    "rand": rand.section,
    "faces": faces.section,
    "alpha": alpha.section,
    "time": growth.section,
    "networks": lambda images: networks.section(shared_file("data"), images),
}
OPENING = """# The paper's experiments

rsdask's `midpoint` linkage is the method of Xie, Lee, Wang, Chen and Zhou, *Hierarchical Clustering Supported by
Reciprocal Nearest Neighbors* (arXiv:1907.04915). This page sets the paper's figures beside ours, misses included.
One command writes it and its plots:

```console
$ pip install ".[benchmarks]"
$ python -m benchmarks.paper              # or some sections: python -m benchmarks.paper faces alpha
```

It reads `data/uci`, `data/faces` and `data/networks` under the folder that `RSDASK_SHARED` names; the data are not
part of this repository. The eight labelled tables are from the UCI Machine Learning Repository.
"""


def saved_sections(page: Path) -> dict[str, str]:
    parts = re.split(r"^<!-- section: (\w+) -->\n", page.read_text("utf-8") if page.exists() else "", flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"redo only these and keep the rest: {', '.join(SECTIONS)}")
    parser.add_argument("--folder", type=Path, default=Path("benchmarks/results"), help="for paper.md and images/")
    options = parser.parse_args(arguments)
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    page, images = options.folder / "paper.md", options.folder / "images"
    images.mkdir(parents=True, exist_ok=True)
    written = saved_sections(page)
    for name in options.sections or SECTIONS:
        print(f"Running {name}", file=sys.stderr)
        written[name] = SECTIONS[name](images)
        body = [f"<!-- section: {key} -->\n{written[key].strip()}\n" for key in SECTIONS if key in written]
        page.write_text("\n".join([OPENING, *body]), "utf-8")
    print(f"Wrote {page}")


if __name__ == "__main__":
    main()
