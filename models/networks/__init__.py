"""Torch modules that turn a window of measurements into a distribution's parameters."""
