"""The `torch-spla` command."""

from .command import main

__all__ = ["main"]
