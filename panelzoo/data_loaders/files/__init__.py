"""From a file or data frame to typed columns, for every kind of table."""
