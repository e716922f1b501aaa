"""Bounds on the likelihood through inducing points (Bardenet and Titsias, 2015)."""
