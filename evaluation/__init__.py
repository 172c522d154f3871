"""How good the models are: scores, the gate, backtests, comparisons and tuning."""
