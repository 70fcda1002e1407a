"""Every rule for dates and periods: their `spellings`, whole `columns`, their `order`, and `counts` of weeks."""
