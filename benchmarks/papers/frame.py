"""What every figure shares. A paper's module has `FIGURES`, a map from number to function(Report)."""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image


@dataclass(frozen=True)
class Report:
    """One figure's seed, effort and outputs."""

    name: str
    folder: Path
    effort: float = 1.0
    seed: int = 0

    def trials(self, usual: int) -> int:
        return max(1, round(usual * self.effort))

    def rng(self, *keys: int) -> np.random.Generator:
        """Return a generator that depends only on the seed, the figure and `keys`."""
        return np.random.default_rng([self.seed, zlib.crc32(self.name.encode()), *keys])

    def panels(self, rows: int, columns: int, height_in: float = 3.0, **options: Any) -> tuple[Figure, Any]:
        """Return a figure and its axes (rows, columns). `height_in` is for one row."""
        figure = Figure(figsize=(9.0, rows * height_in), dpi=100, layout="constrained")
        axes = figure.subplots(rows, columns, squeeze=False, **options)
        for panel in axes.flat:
            panel.grid(alpha=0.25)
        return figure, axes

    def save(self, figure: Figure) -> None:
        """Write NAME.png, with a palette so that it stays small."""
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        self.folder.mkdir(parents=True, exist_ok=True)
        picture.quantize(128, Image.Quantize.FASTOCTREE).save(self.folder / f"{self.name}.png", optimize=True)

    def table(self, title: str, header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> None:
        """Print a Markdown table, floats to three significant digits."""
        print(f"{title}\n")
        for row in (header, ["---"] * len(header), *rows):
            print("| " + " | ".join(f"{v:.3g}" if isinstance(v, float) else str(v) for v in row) + " |")
        print(flush=True)
