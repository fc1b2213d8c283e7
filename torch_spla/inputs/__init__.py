"""Converting graphs and per-node values from other libraries, without importing those."""
