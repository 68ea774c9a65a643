"""What the neural methods share: model files, and the harness behind `pathloom train`.

`config` and `command` import neither numpy nor torch, so that `--help` stays quick.
"""
