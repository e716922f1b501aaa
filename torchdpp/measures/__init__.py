"""Base measures. They are exported from ``torchdpp`` itself."""
