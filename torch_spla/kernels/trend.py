"""Many steps of trend filtering in one call. Only the CPU has it."""

from .cpu.trend import BLOCKS, CHAINS, WIDTH, FusedTrend

__all__ = ["BLOCKS", "CHAINS", "WIDTH", "FusedTrend"]
