"""The time of a warm command as a whole process.

python benchmarks/startup.py
"""

import statistics
import subprocess
import sys
import time
from pathlib import Path

RUNS = 20


def seconds(words):
    began = time.perf_counter()
    command = [Path(sys.executable).with_name("pathloom"), *words]
    subprocess.run(command, capture_output=True, check=True)
    return time.perf_counter() - began


if __name__ == "__main__":
    for words in (["solve", "abilene"], ["--help"]):
        seconds(words)
        times = [seconds(words) for _ in range(RUNS)]
        print(*words, f"median {statistics.median(times):.2f} s, slowest {max(times):.2f} s")
