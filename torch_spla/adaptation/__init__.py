"""Adapters, which turn warm-up draws into parameters: step size, mass matrix and windows."""
