"""One file a command. Each has a function `run(job)`."""
