"""Exact samplers, as functions of tensors. Internal."""
