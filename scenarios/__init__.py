"""Whole days of wind, sun and load, drawn around a dispatch and solved."""
