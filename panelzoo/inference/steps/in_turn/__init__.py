"""Households and population in turn, for any graph whose households are independent given the population."""

from panelzoo.inference.steps.in_turn.chain import InTurnTarget

__all__ = ["InTurnTarget"]
