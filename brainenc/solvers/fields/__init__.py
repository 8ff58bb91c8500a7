"""Gaussian receptive fields and their nonlinear fit."""
