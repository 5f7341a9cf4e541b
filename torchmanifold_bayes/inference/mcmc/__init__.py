"""Markov chain Monte Carlo: flows, kernels, adaptation and the runner."""
