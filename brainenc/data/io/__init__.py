"""Readers of arrays, tables, images and labels, one for each file format."""
