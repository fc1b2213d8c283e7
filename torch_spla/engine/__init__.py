"""The one run: warm-up windows, step size, metric, accept step and stopping."""
