"""Tables of brand choices."""
