"""`pathloom train ngr`."""

from rl.learning.command import training_command
from rl.ngr.settings import Config

train = training_command(
    "ngr", Config, "rl.ngr.training:from_config", "Train NGR's forwarding for one network."
)
