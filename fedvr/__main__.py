"""`python -m fedvr` is the command."""

from fedvr._cli import main

main()
