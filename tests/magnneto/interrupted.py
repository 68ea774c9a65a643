"""Runs the `pathloom` command, and kills a worker that is in the middle of a training task."""

import functools
import sys
import threading

from pathloom.cli import main
from rl.magnneto import training
from tests.compare import chores


def stalling_rollout(folder, task):
    played = training.rollout(task)
    chores.draw_or_stall((0, folder if task.traffic == "gravity" else None))
    return played


def run():
    folder, *words = sys.argv[1:]
    training.rollout = functools.partial(stalling_rollout, folder)
    threading.Thread(target=chores.kill_stalled, args=(folder,), daemon=True).start()
    main(words)
