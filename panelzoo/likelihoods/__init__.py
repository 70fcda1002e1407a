"""Distributions and fused PyTensor Ops that the graphs use."""
