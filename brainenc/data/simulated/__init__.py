"""Simulated voxels."""
