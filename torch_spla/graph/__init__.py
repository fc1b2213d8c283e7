"""Graph signals: files, trend filtering and pictures."""
