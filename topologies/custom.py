#!/usr/bin/env python3
"""Any network: a file, or a name such as sndlib/germany50.

sudo python topologies/custom.py NETWORK [DEMANDS] [options of `pathloom lab`]
"""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).resolve().parents[1])
    from topologies.launcher import launch

    launch(*sys.argv[1:])
