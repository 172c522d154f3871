"""The Prefect flows: `retrain`, `check_model`, `backtest` and `prune`.

A flow only takes a run's parameters and puts its stages in order. This package may import any other
except `cli`.
"""
