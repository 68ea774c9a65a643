"""What a run leaves for people: its learning curve and its model card."""

from __future__ import annotations

import csv
import hashlib
import io
import os
import platform
from pathlib import Path

import torch

import pathloom
from rl.learning.checkpoints import History
from rl.learning.config import TrainingConfig, to_toml
from rl.learning.files import FORMAT
from rl.learning.trainer import Trainer

_CLOCKS = ("iteration", "seconds", "cpu_seconds")


def _columns(history: History) -> list[str]:
    return list(dict.fromkeys(name for row in history.rows for name in row))


def curve_csv(history: History) -> str:
    """One row an iteration. Validation figures are blank where there was no validation."""
    text = io.StringIO()
    writer = csv.DictWriter(text, _columns(history), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: f"{value:.7g}" for name, value in row.items()} for row in history.rows)
    return text.getvalue()


def curve_svg(history: History, score: str) -> bytes:
    """The validation score, beside the first figure of training."""
    from matplotlib.figure import Figure

    names = [score, *[name for name in _columns(history) if name not in history.rows[0]][:1]]
    figure = Figure(figsize=(4.5 * len(names), 3.2))
    figure.subplots_adjust(bottom=0.16)
    for place, name in enumerate(names, 1):
        points = [(row["iteration"], row[name]) for row in history.rows if name in row]
        axes = figure.add_subplot(1, len(names), place, title=name, xlabel="iteration")
        axes.plot(*zip(*points, strict=True))
        axes.axvline(history.best_iteration, color="grey", linestyle=":")
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata={"Date": None})
    return image.getvalue()


def card(
    trainer: Trainer, config: TrainingConfig, history: History, command: str, model: Path
) -> str:
    """How a model was made, on what, in how long, and with what result, as Markdown."""
    data = model.read_bytes()
    first, best, last = history.rows[0], history.rows[history.best_iteration], history.rows[-1]
    parameters = sum(tensor.numel() for tensor in trainer.model.parameters())
    facts = {
        "File": f"{len(data):,} bytes, format {FORMAT}, {parameters:,} parameters",
        "SHA-256": f"`{hashlib.sha256(data).hexdigest()}`",
        "Iterations": f"{history.iteration}; the model is that of {history.best_iteration}",
        "Time": f"{last['seconds']:.0f} s by the clock; {last['cpu_seconds']:.0f} s of CPU in "
        "the main process",
        "Machine": f"{_processor()}, {os.cpu_count()} cores",
        "Software": f"Pathloom {pathloom.__version__}, torch {torch.__version__}, "
        f"Python {platform.python_version()}",
    }
    results = [f"| {n} | {first[n]:.4f} | {best[n]:.4f} |" for n in first if n not in _CLOCKS]
    sections = {
        "Command": f"```sh\n{command}\n```" if command else "Trained from Python.",
        "Run": "\n".join(f"- {name}: {fact}" for name, fact in facts.items()),
        "Validation": "\n".join(
            ["| Figure | Untrained | This model |", "| --- | --- | --- |", *results]
        ),
        **trainer.describe(),
        "Settings": f"```toml\n{to_toml(config, comments=False)}```",
    }
    body = "".join(f"\n## {heading}\n\n{text}\n" for heading, text in sections.items())
    return f"# Model card: {trainer.kind}\n{body}"


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.machine())
