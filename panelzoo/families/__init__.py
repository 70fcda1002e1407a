"""One package per kind of data, with its reading, scores, predictions, report and run."""
