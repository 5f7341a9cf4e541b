"""Manifold parameters, constraints, and the bridge from a module to a batched density."""

from . import keeping as keeping  # It registers a hook with torch.
