"""Figures. ``plot_fit`` is exported from ``torchdpp`` itself."""
