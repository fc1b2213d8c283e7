"""What a run leaves: running sums, stored draws, diagnostics and the saved format."""
