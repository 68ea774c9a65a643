"""Install the last commit into a clean venv outside the checkout, and use it. Needs root.

    python benchmarks/install.py wheel|sdist|git [--python python3.12] [--gnn] [--ryu]

The demo must run on Open vSwitch, and every algorithm must solve or name the extra that it lacks.
--gnn then adds that extra, and the neural algorithms must solve too. --ryu adds Ryu and the pinned
packages as ./run does, and runs the demo again on Ryu.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
NEURAL = ["gddr", "magnneto", "ngr"]


def call(*words, status=0):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, check=False)
    if done.returncode != status:
        sys.exit(f"{done.args} exited with {done.returncode}:\n{done.stdout}{done.stderr}")
    return done


def report(holds, text):
    print(f"{time.strftime('%X')} {'ok    ' if holds else 'FAILED'} {text}", flush=True)
    if not holds:
        sys.exit(1)


def address(kind, clone):
    """The URL that pip installs from."""
    if kind == "git":
        return f"git+{clone.as_uri()}"
    call(sys.executable, "-m", "build", "--no-isolation", f"--{kind}", clone)
    (archive,) = clone.glob("dist/*")
    return archive.as_uri()


def solve(pathloom, name):
    done = call(pathloom, "solve", "abilene", "-a", name, "--seconds", 2, "--json")
    result = json.loads(done.stdout)
    routed = not result["unrouted"] and result["mlu"] >= result["lower_bound"] * (1 - 1e-6) > 0
    report(routed, f"{name} solves Abilene, with an MLU of {result['mlu']:.3f}")


def demo(pathloom, framework):
    done = call(pathloom, "demo", "--framework", framework, "--duration", 3, "--json")
    outcome = json.loads(done.stdout)
    before, after = (phase["loss"] for phase in outcome["phases"])
    report(
        outcome["dataplane"].startswith("ovs-") and after < before,
        f"the demo on {framework} and {outcome['dataplane']}: loss {before:.2%}, then {after:.2%}",
    )


def check(folder, options):
    clone, python, pathloom = (folder / p for p in ("clone", "env/bin/python", "env/bin/pathloom"))
    call("git", "clone", ROOT, clone)
    url = address(options.kind, clone)
    call(options.python, "-m", "venv", folder / "env")
    install = [python, "-m", "pip", "install", "--no-compile"]
    call(*install, f"pathloom @ {url}")
    report(True, f"installed from {options.kind} on {call(python, '-V').stdout.strip()}")

    for name in NEURAL:
        said = call(pathloom, "solve", "abilene", "-a", name, status=1).stderr.strip()
        report("extra 'gnn'" in said and "Traceback" not in said, said.splitlines()[-1])
    names = call(python, "-c", "import pathloom; print(*pathloom.algorithms())").stdout.split()
    for name in sorted(set(names) - set(NEURAL)):
        solve(pathloom, name)
    demo(pathloom, "os-ken")
    if options.gnn:
        call(*install, "-c", clone / "requirements" / "gnn.txt", f"pathloom[gnn] @ {url}")
        for name in NEURAL:
            solve(pathloom, name)
    if options.ryu:
        version = call(clone / "run", "add-ryu", python).stdout.strip()
        report(True, f"the pinned packages install, and so does Ryu: {version}")
        demo(pathloom, "ryu")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("kind", choices=["wheel", "sdist", "git"])
    parser.add_argument("--python", default=sys.executable, help="a name, or an absolute path")
    parser.add_argument("--gnn", action="store_true")
    parser.add_argument("--ryu", action="store_true")
    options = parser.parse_args()
    os.environ.pop("PYTHONPATH", None)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        check(Path(folder), options)


if __name__ == "__main__":
    main()
