"""Answering with versions of format 1, which know one planned day and carry no network."""
