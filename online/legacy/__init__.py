"""Versions that earlier releases published, in formats 1 and 2."""
