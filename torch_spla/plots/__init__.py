"""Pictures of posteriors. Matplotlib loads on first use."""
