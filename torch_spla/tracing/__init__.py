"""A potential and its gradient, recorded once and then replayed or compiled for many chains."""
