"""Slow tests that start real servers, workers and Ray nodes, and then break them."""
