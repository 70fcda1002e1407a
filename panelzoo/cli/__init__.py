"""The `panelzoo` command. Exit status: 0 done, 2 bad input, 3 saved but not converged, 130 interrupted."""

from panelzoo.cli.commands import main

__all__ = ["main"]
