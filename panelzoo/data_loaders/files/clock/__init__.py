"""The rules for dates and periods: their `spellings`, and their `order`."""
