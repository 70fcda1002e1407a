"""Sampling, and the runs that it produces."""
