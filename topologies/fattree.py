#!/usr/bin/env python3
"""A three-level fat tree of switches with 4 ports, or with PORTS.

sudo python topologies/fattree.py [PORTS] [DEMANDS] [options of `pathloom lab`]
"""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).resolve().parents[1])
    from topologies.launcher import launch

    arguments = sys.argv[1:]
    ports = arguments.pop(0) if arguments and arguments[0].isdecimal() else "4"
    launch(f"fattree:{ports}", *arguments)
