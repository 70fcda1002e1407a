"""A graph in, draws out."""
