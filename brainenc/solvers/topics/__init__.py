"""Scene categories as topics, and their decoder."""
