"""Simulated tables for each model, in plain NumPy."""
