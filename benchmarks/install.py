"""Install the last commit into a clean venv outside the checkout, and use it.

    python benchmarks/install.py wheel|sdist|git [PART...] [--python python3.12] [--folder DIR]

install   with pip and no extra, upon which each neural algorithm must name the extra that it lacks
solve     every other algorithm solves Abilene
gnn       the extra is added, and the neural algorithms solve too
demo      the demo runs on Open vSwitch, under os-ken (needs root)
ryu       Ryu and the pinned packages are added, as ./run does it
ryu-demo  the demo runs under Ryu (needs root)

Without parts, all run. --folder keeps the venv, so that a later run can go on with other parts.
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
PARTS = ["install", "solve", "gnn", "demo", "ryu", "ryu-demo"]


def call(*words, status=0):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, check=False)
    if done.returncode != status:
        sys.exit(f"{done.args} exited with {done.returncode}:\n{done.stdout}{done.stderr}")
    return done


def report(holds, text):
    print(f"{time.strftime('%X')} {'ok    ' if holds else 'FAILED'} {text}", flush=True)
    if not holds:
        sys.exit(1)


class Installation:
    """A clone, and a venv beside it."""

    def __init__(self, folder, kind, interpreter):
        self.kind, self.interpreter = kind, interpreter
        self.clone, self.venv = folder / "clone", folder / "env"
        self.python, self.pathloom = self.venv / "bin" / "python", self.venv / "bin" / "pathloom"

    def pip(self, name, *options):
        if self.kind == "git":
            # After a name, pip 23 refuses a URL without a host.
            url = self.clone.as_uri().replace("file://", "git+file://localhost")
        else:
            url = next(self.clone.glob("dist/*")).as_uri()
        call(self.python, "-m", "pip", "install", "--no-compile", *options, f"{name} @ {url}")

    def install(self):
        call("git", "clone", ROOT, self.clone)
        if self.kind != "git":
            call(sys.executable, "-m", "build", "--no-isolation", f"--{self.kind}", self.clone)
        call(self.interpreter, "-m", "venv", self.venv)
        self.pip("pathloom")
        report(True, f"installed from {self.kind} on {call(self.python, '-V').stdout.strip()}")
        for name in NEURAL:
            said = call(self.pathloom, "solve", "abilene", "-a", name, status=1).stderr.strip()
            report("extra 'gnn'" in said and "Traceback" not in said, said.splitlines()[-1])

    def solve(self, names=None):
        if names is None:
            listed = call(self.python, "-c", "import pathloom; print(*pathloom.algorithms())")
            names = [name for name in listed.stdout.split() if name not in NEURAL]
        for name in names:
            done = call(self.pathloom, "solve", "abilene", "-a", name, "--seconds", 2, "--json")
            result = json.loads(done.stdout)
            sound = not result["unrouted"] and result["mlu"] + 1e-6 >= result["lower_bound"] > 0
            report(sound, f"{name} solves Abilene, with an MLU of {result['mlu']:.3f}")

    def gnn(self):
        self.pip("pathloom[gnn]", "-c", self.clone / "requirements" / "gnn.txt")
        self.solve(NEURAL)

    def demo(self, framework="os-ken"):
        done = call(self.pathloom, "demo", "--framework", framework, "--duration", 3, "--json")
        outcome = json.loads(done.stdout)
        before, after = (phase["loss"] for phase in outcome["phases"])
        report(
            outcome["dataplane"].startswith("ovs-") and after < before,
            f"demo on {framework} and {outcome['dataplane']}: loss {before:.2%}, then {after:.2%}",
        )

    def ryu(self):
        version = call(self.clone / "run", "add-ryu", self.python).stdout.strip()
        report(True, f"the pinned packages install, and so does Ryu: {version}")

    def ryu_demo(self):
        self.demo("ryu")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("kind", choices=["wheel", "sdist", "git"])
    parser.add_argument("parts", nargs="*", metavar="PART", default=PARTS)
    parser.add_argument("--python", default=sys.executable, help="a name, or an absolute path")
    parser.add_argument("--folder", type=Path)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    os.environ.pop("PYTHONPATH", None)
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.folder or Path(scratch)).resolve()
        os.chdir(scratch)
        installation = Installation(folder, options.kind, options.python)
        for part in options.parts:
            getattr(installation, part.replace("-", "_"))()


if __name__ == "__main__":
    main()
