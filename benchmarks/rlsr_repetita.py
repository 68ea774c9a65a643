"""RLSR-Routing's gap to the optimum on REPETITA instances.

python benchmarks/rlsr_repetita.py DATA [--min-nodes N] [--max-nodes N] [--seeds N] [--seconds S]

DATA holds NAME.graph and NAME.demands, or NAME.0000.demands, for each instance.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import tabulate

import pathloom


def main() -> None:
    """Print one row for each instance, as means over the seeds, and the mean of the rows."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--min-nodes", type=int, default=0)
    parser.add_argument("--max-nodes", type=int, default=61)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seconds", type=float)
    parser.add_argument("--faithful", action="store_true")
    args = parser.parse_args()

    rows: list[list[Any]] = []
    for file in sorted(args.data.glob("*.graph")):
        network = pathloom.read_network(file)
        if not args.min_nodes <= len(network.nodes) <= args.max_nodes:
            continue
        demands = pathloom.read_demands(min(args.data.glob(f"{file.stem}.*demands")), network)
        optimum = pathloom.solve(network, demands, "lp").mlu
        ecmp = pathloom.solve(network, demands, "ecmp", bound=False).mlu
        runs = [
            pathloom.solve(
                network,
                demands,
                "rlsr",
                seconds=args.seconds,
                seed=seed,
                bound=False,
                faithful=args.faithful,
            )
            for seed in range(args.seeds)
        ]
        gaps = [100 * (run.mlu / optimum - 1) for run in runs]
        seconds = np.mean([run.seconds for run in runs])
        fallbacks = np.mean([run.details["fallbacks"] for run in runs])
        figures = [100 * (ecmp / optimum - 1), np.mean(gaps), max(gaps), seconds, fallbacks]
        rows.append([file.stem, len(network.nodes), *figures])
    if not rows:
        parser.error(f"{args.data} holds no .graph file of that size")
    rows.sort(key=lambda row: row[1])
    rows.append(["mean", None, *np.mean([row[2:] for row in rows], axis=0)])
    headers = ["instance", "nodes", "ECMP gap %", "gap %", "worst seed %", "seconds", "fallbacks"]
    print(tabulate(rows, headers, floatfmt=".2f"))


if __name__ == "__main__":
    main()
