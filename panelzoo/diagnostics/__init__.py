"""Arrays in, numbers out: convergence, scores, prior sensitivity and calibration."""
