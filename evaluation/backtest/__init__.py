"""The backtest, which scores published versions against what really happened.

`run` is the entry point. `states` gets the day's states, `forecasts` and `outlook` pair each
forecast with its outcome, and `record` stores the pairs. `scores` combines days and detects drift,
and `plot` draws them.

It may import the rest of `evaluation`, `online` and the packages below those, but not `tasks`,
`flows`, `cli` or Prefect.
"""
