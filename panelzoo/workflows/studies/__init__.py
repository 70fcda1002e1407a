"""Grids of models, data sets and folds."""
