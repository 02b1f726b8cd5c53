"""`python -m tpsbridge`."""

from tpsbridge.cli.main import run

run()
