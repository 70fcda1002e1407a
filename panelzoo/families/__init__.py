"""One module per kind of data, tying its loader to the graphs, scores and predictions that use it."""
