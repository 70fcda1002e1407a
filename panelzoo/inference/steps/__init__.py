"""Custom step methods. Each proves that it targets the graph's own density before it samples."""
