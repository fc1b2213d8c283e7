"""Exact chains: trajectories under the prox chain, each accepted or rejected."""
