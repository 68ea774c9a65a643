#!/usr/bin/env python3
"""The GÉANT backbone: 22 switches, with its published demands.

sudo python topologies/geant.py [DEMANDS] [options of `pathloom lab`]
"""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).resolve().parents[1])
    from topologies.launcher import launch

    launch("geant", *sys.argv[1:])
