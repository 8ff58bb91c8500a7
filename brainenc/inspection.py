"""A released path to `brainenc.inspect` and its result."""

from brainenc.analysis.inspection import Inspection, inspect

__all__ = ["Inspection", "inspect"]
