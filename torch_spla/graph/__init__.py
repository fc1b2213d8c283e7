"""Trend filtering on a graph: the problem, its chains, their adaptation, and empirical Bayes."""
