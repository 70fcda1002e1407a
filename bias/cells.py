"""The study's cells by name."""

from bias import choice, learning, offers, shares, timing

CELLS = {cell.name: cell for family in (choice, shares, timing, learning, offers) for cell in family.CELLS}
