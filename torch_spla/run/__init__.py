"""A run from start to end: its options, warm-up, driver and stopping rule."""
