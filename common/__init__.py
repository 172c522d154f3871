"""Small definitions that all packages share: errors, the clock, column names and model settings.

It imports no other package of gridmargin, and must not load torch, Prefect or Ray.
"""
