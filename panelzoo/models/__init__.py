"""One module per model: its priors, its graph and its simulator."""
