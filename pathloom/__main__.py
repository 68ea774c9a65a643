"""`python -m pathloom`."""

import sys

from pathloom.cli import main

if __name__ == "__main__":
    if not sys.flags.safe_path:
        # `-m` puts the working folder first, where a user's controller.py would hide ours.
        del sys.path[0]
    main(prog_name="pathloom")
