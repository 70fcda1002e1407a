"""What `make bench`, `validate`, `bias` and `replicate` have measured, and the manual's tables of it."""
