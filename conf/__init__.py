"""Hydra configuration, installed as ``brainenc.conf``."""
