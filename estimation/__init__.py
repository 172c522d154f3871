"""State estimation: from the control room's measurements to the state of the grid.

`measurements/` reads the values, and `meters.py` and `placement.py` relate them to the network.
`estimator.py` makes a weighted least-squares (WLS) fit of the bus voltages, whose objective is
called J. `bad_data.py` identifies bad meters, wrong statuses and tap positions. `allocation.py`
turns the fitted injections into the outputs of units and loads, and `uncertainty.py` gives the
estimate's covariance. `snapshots.py` takes the state from an EMS's solved case instead.

This package may import `grid`, `tables` and `common`.
"""
