"""Dated purchases with a marketing calendar."""
