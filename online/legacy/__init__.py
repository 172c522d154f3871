"""Reads and uses the versions that earlier releases published, in formats 1 and 2.

Their answers must not change, so the constants here keep the values of those releases. The package
may import whatever `online` may.
"""
