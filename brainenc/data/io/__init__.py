"""Readers of file formats, and of a user's own files."""
