"""The numba code behind the fused Ops, which the custom steps use too."""
