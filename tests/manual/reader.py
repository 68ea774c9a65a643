"""A reader of the manual, who types what it shows and checks what comes back.

| Block     | What the reader does                                                            |
| csv       | Saves it under the last `name.csv` in the text before it                        |
| sh        | Runs each command. One whose comment says "keeps running" gets its own terminal |
| console   | Types the lines that follow `mininet> `, and expects the others                 |
| text      | Expects its lines, in order, from the command before it                         |

In expected lines `...` stands for anything, and one run of spaces is as good as another.
"""

import os
import re
import shutil
import subprocess
import sys

from tests.manual.pages import ROOT
from topologies.waiting import wait_until

PROMPT = "mininet> "
PATIENCE_S = 300
ENVIRONMENT = {
    "SKIP_SETUP": "1",
    # `./run test` must not come back to the test that runs it.
    "PYTEST_ADDOPTS": "-p no:cacheprovider tests/manual/test_links.py -k noticed",
    "no_proxy": "127.0.0.1",
}
# Whoever gets here is root already, and may have no sudo, and no `python` but this one.
_SHELL = 'set -eo pipefail; sudo() { "$@"; }; PATH=$PWD/.venv/bin:$PATH; '


def check_out(folder):
    """Make the folder look like a checkout that is set up, so that the real one stays clean."""
    shutil.copy(ROOT / "run", folder)
    (folder / ".venv").symlink_to(sys.prefix)
    for name in "pyproject.toml", "tests", "topologies":
        (folder / name).symlink_to(ROOT / name)


def assert_shown(lines, output):
    rest = iter(" ".join(line.split()) for line in output.splitlines())
    for line in filter(str.strip, lines):
        pattern = ".*".join(re.escape(" ".join(part.split())) for part in line.split("..."))
        assert any(re.fullmatch(pattern, seen) for seen in rest), f"no {line!r} in:\n{output}"


class Reader:
    """Works in the current folder. `popen` starts a process, in a sandbox or not."""

    def __init__(self, folder, popen):
        self.folder, self.popen = folder, popen
        self.output = ""
        self.terminals = []

    def follow(self, block):
        if block.language == "csv":
            (self.folder / re.findall(r"`(\w+\.csv)`", block.lead)[-1]).write_text(block.text)
        elif block.language == "sh":
            for command in re.split(r"(?<![\\|])\n", block.text.strip()):
                (self.leave_running if "keeps running" in command else self.run)(command)
        elif block.language == "console":
            for exchange in block.text.split(PROMPT)[1:]:
                typed, *expected = exchange.splitlines()
                assert_shown(expected, self.type(typed))
        else:
            assert block.language == "text", f"no test runs a {block.language!r} block"
            assert_shown(block.text.splitlines(), self.output)

    def _start(self, command, **options):
        words = ["bash", "-c", _SHELL + command]
        return self.popen(words, env=os.environ | ENVIRONMENT, stderr=subprocess.STDOUT, **options)

    def _finish(self, command):
        process = self._start(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE)
        try:
            self.output, _ = process.communicate(timeout=PATIENCE_S)
        finally:
            process.kill()
        return process.returncode == 0

    def run(self, command):
        assert self._finish(command), f"{command}\n{self.output}"
        # curl succeeds whatever the answer, and the controller's refusals are problem documents.
        assert not re.search(r'"status": ?[45]\d\d|Traceback', self.output), self.output

    def leave_running(self, command):
        log = self.folder / f"terminal-{len(self.terminals)}.log"
        with log.open("w") as file:
            self.terminals.append((self._start(command, stdin=subprocess.PIPE, stdout=file), log))
        if "controller" in command:
            self._wait(lambda: self._finish("curl -sf 127.0.0.1:8080/healthz"), command)
        else:
            self._wait(lambda: PROMPT in log.read_text(), command)

    def type(self, line):
        process, log = self.terminals[-1]
        start = len(log.read_text())
        process.stdin.write(line + "\n")
        process.stdin.flush()
        if line == "exit":
            assert process.wait(PATIENCE_S) == 0, log.read_text()
        else:
            self._wait(lambda: PROMPT in log.read_text()[start:], line)
        return log.read_text()[start:].replace(PROMPT, "")

    def _wait(self, condition, what):
        process, log = self.terminals[-1]
        wait_until(lambda: process.poll() is not None or condition(), what, PATIENCE_S, 0.3)
        assert process.poll() is None, f"{what}\n{log.read_text()}"
