"""Likelihood sums that the interpreter runs as one instruction."""
