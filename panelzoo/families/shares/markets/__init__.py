"""A market in an average week, for prices and the long run."""
