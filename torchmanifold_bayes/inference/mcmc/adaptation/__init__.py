"""Warm-up: the mass matrix, the step size, the trajectory length and restarts."""
