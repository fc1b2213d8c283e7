"""What `SPLASampler` needs in a training loop: its state, replicas, and collected draws."""
