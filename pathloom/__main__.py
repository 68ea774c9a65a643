"""`python -m pathloom`."""

from pathloom.cli import main

if __name__ == "__main__":
    main(prog_name="pathloom")
