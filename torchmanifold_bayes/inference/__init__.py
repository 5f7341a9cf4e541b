"""Sampling, optimisation and variational inference."""
