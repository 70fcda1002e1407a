"""Every rule for dates and periods: their `spellings`, whole `columns`, and their `order`."""
