#!/usr/bin/env python3
"""The Abilene backbone: 12 switches, with its published capacities and demands.

sudo python topologies/abilene.py [DEMANDS] [options of `pathloom lab`]
"""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).resolve().parents[1])
    from topologies.launcher import launch

    launch("abilene", *sys.argv[1:])
