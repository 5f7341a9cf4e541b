"""Manifold parameters, constraints, and the bridge from a module to a batched density."""
