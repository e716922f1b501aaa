"""Factorizations, quadrature, intervals and input checks. Internal."""
