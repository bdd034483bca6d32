"""Runs the command line in an interpreter in which the modules that need Linux cannot be imported."""

import sys

if __name__ == "__main__":
    sys.modules.update(pyroute2=None, fcntl=None, resource=None)

    from spaceospf.cli import main

    main()
