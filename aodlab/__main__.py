"""Runs the command line for ``python -m aodlab``."""

from aodlab.cli import main

main()
