"""Markdown and pictures for the page."""

import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

COLOURS = {
    "RS": "#d62728",
    "group average": "#1f77b4",
    "CURE": "#2ca02c",
    "affinity propagation": "#9467bd",
    "density peaks": "#ff7f0e",
}


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows))


def picture(figure: Figure, path: Path, description: str) -> str:
    """Save a figure as a small palette PNG and return the Markdown that shows it."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
    return f"![{description}]({path.parent.name}/{path.name})"


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"
