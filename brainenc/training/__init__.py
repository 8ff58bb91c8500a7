"""Optimisers and Lightning modules. Lightning itself loads only when something is trained."""

from brainenc.training.optimizers import StiefelAdam, StiefelLineSearch

__all__ = ["StiefelAdam", "StiefelLineSearch"]
