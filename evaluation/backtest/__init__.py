"""Scoring published versions on what really happened."""
