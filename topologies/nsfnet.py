#!/usr/bin/env python3
"""The NSFNET backbone: 14 switches.

sudo python topologies/nsfnet.py [DEMANDS] [options of `pathloom lab`]
"""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).resolve().parents[1])
    from topologies.launcher import launch

    launch("nsfnet", *sys.argv[1:])
