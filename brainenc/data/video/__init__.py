"""Films: decoding them, keeping their frames, and placing them in the runs."""
