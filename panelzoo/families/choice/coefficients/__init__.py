"""What the coefficients of a choice model say: their means, their worth in money, and whether they are zero."""
