"""Distributions over the subsets of a finite ground set. They are exported from ``torchdpp`` itself."""
