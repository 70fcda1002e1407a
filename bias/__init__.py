"""How far default fits are from the truth, on data that arise as real data do."""
