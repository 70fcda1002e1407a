"""Speed against baselines. Run by `make bench`."""
