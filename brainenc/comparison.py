"""A released path to `brainenc.compare` and its result."""

from brainenc.analysis.comparison import Comparison, compare

__all__ = ["Comparison", "compare"]
