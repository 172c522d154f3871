"""Computes the forecasting model's inputs from estimated states.

`inputs.look_ahead` is the entry point. It builds the state that is expected at each horizon, finds
its exact margins and their sensitivities, and from those the margins' likely errors.

A *lead* is a horizon, counted in 15-minute intervals. A *window* is the recent states that one
forecast reads. A *departure* is a difference from the schedule or forecast. A margin's *spread* is
its first-order standard deviation at a lead.

The package may import `study`, `estimation`, `grid`, `infra`, `tables` and `common`. It must not
load torch, Prefect or Ray.
"""
