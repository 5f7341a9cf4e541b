"""Hamiltonian dynamics on frames and free parameters, in torch and compiled."""
