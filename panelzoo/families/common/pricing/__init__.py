"""Prices that maximise profit, for any family that can say what a price does to the shares."""
