"""Wavelets, contrast and sparse coding of images."""
