"""One file per model, with its equations, priors, options and graph. Copy one to edit it."""
