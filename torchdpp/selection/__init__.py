"""Greedy selection, as functions of tensors."""
