"""Nonsmooth terms of the potential, one family a file."""
