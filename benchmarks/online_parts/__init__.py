"""The parts of benchmarks/online.py."""
