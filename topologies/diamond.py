#!/usr/bin/env python3
"""Two paths of two hops each from s1 to s4, at 1.5 Mb/s and 50 ms a link.

sudo python topologies/diamond.py [DEMANDS] [options of `pathloom lab`]
"""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).resolve().parents[1])
    from topologies.launcher import launch

    launch("diamond", *sys.argv[1:])
