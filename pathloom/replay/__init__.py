"""Route each matrix of a series from earlier ones only, beside the baselines.

report = replay(network, week2, "gddr", train=week1)
print(report.run.ratio_mean, report.baselines["previous"].ratio_mean)
"""

from pathloom.replay.running import BASELINES, Replay, replay
from pathloom.replay.scoring import Run

__all__ = ["BASELINES", "Replay", "Run", "replay"]
