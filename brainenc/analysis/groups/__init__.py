"""From the runs of several subjects and models to statements about the population."""
