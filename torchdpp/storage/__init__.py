"""Saving and loading. ``save`` and ``load`` are exported from ``torchdpp`` itself."""
