"""`pathloom train magnneto`."""

from rl.learning.command import training_command
from rl.magnneto.config import KIND, PAPER, Config

train = training_command(
    KIND,
    Config,
    "rl.magnneto.training:MagnnetoTrainer",
    "Train MAGNNETO's policy for OSPF weights. The defaults made the shipped model.",
    {"paper": PAPER},
    clustered=True,
)
