"""Running chains: warm-up, tuning, the posterior and its diagnostics."""
