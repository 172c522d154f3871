"""Simulates whole days around a dispatch, as training data for the models.

`planning.plan_scenarios` builds a `ScenarioPlan`, from which any day can be drawn, and `simulation`
solves the days and stores them. A *source* is wind, solar or load, and a *site* is one farm, plant
or group of loads. A *departure* is a difference from the schedule.

The constants that shape the scenarios are judgements, unless a comment gives their source. They are
meant to cover a wide range of days. The package may import `features`, `study`, `estimation`,
`grid`, `infra`, `tables` and `common`. It must not load torch or Prefect.
"""
