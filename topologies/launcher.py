"""Hands a runnable script over to `pathloom lab`, in the project's own Python.

Under sudo, `python` is usually the system's, so this module needs nothing but the standard library.
"""

from __future__ import annotations

import importlib.util
import os
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def launch(*arguments: str) -> None:
    """Become `pathloom lab ARGUMENTS`."""
    python = ROOT / ".venv" / "bin" / "python"
    if not python.exists():
        if not all(importlib.util.find_spec(name) for name in ("click", "mininet", "topohub")):
            sys.exit(f"Pathloom is not set up yet: run `{ROOT / 'run'} doctor` once, then retry.")
        python = Path(sys.executable)
    # Files that root caches in the user's own checkout would be in that user's way later.
    if ROOT.stat().st_uid != os.geteuid():
        os.environ["PYTHONDONTWRITEBYTECODE"] = "1"
    os.execv(python, [str(python), "-P", "-m", "pathloom", "lab", *arguments])
