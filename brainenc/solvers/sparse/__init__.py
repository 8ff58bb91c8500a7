"""The Lasso and sparse additive models."""
