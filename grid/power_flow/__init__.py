"""The AC power flow, solved for many cases at once.

`solver.py` is the entry point. It runs Newton's method (`newton.py`) and enforces reactive limits
(`switching.py`). `base_case.py` adds the distributed slack, and `outer_loops.py` adds the controls.
`saved_state.py` solves a network as its file saved it. The inner loops are compiled with numba
(`compiling.py`), and solve four cases at once with vector (SIMD) instructions (`lanes.py`).

Power is in MW and Mvar, voltage in pu, and admittance in MVA at 1 pu (its pu value times the base
MVA). A node is a bus of the bus-branch model. A case is one power flow, and a batch is a set of
arrays with one row for each case. A kernel is a compiled function that Python calls.

This package may import `grid.model` and `common`.
"""
