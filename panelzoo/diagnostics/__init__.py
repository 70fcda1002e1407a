"""Convergence, predictive scores, comparison and the report."""
