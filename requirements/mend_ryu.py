"""Mend the installed Ryu 4.34 so that `ryu-manager` starts on a current eventlet.

Ryu fails before it loads any app, so no app can do this for itself.
"""

import importlib.util
from pathlib import Path

MENDS = {
    # Eventlet dropped this name. Only Ryu's own WebSocket support returns it.
    "app/wsgi.py": ("from eventlet.wsgi import ALREADY_HANDLED", "ALREADY_HANDLED = object()"),
    # Eventlet's notice of retirement is nothing that a user of Ryu can act on.
    "lib/hub.py": (
        "import logging\nimport os\n",
        "import logging\nimport warnings\nimport os\n"
        'warnings.filterwarnings("ignore", r"\\s*Eventlet is deprecated")\n',
    ),
}


def main() -> None:
    spec = importlib.util.find_spec("ryu")
    if spec is None or spec.origin is None:
        raise SystemExit("Ryu is not installed")
    for name, (old, new) in MENDS.items():
        path = Path(spec.origin).parent / name
        path.write_text(path.read_text().replace(old, new))


if __name__ == "__main__":
    main()
