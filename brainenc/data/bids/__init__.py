"""BIDS studies: their names, folders, runs, confounds and timing."""
