"""Observation laws, as functions of tensors."""
