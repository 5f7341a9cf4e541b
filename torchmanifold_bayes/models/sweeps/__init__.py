"""Gibbs and other gradient-free updates."""
