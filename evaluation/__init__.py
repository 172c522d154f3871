"""How good the models are: scores, promotion checks, backtests, comparisons and tuning."""
