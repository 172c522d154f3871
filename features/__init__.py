"""Computes the forecasting model's inputs from estimated states.

`inputs.look_ahead` is the entry point. It builds the state that is expected at each horizon, finds
its exact margins and their sensitivities, and from those the margins' likely errors.

The package may import `study`, `estimation`, `grid`, `infra`, `tables` and `common`. It must not
load torch, Prefect or Ray.
"""
