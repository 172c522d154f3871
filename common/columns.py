"""Column names of scenario data and state tables, and the bounds of a margin."""

import numpy as np

VOLTAGE = "vm:"  # vm:BUS, per unit
ACTIVE = "p:"  # p:BUS, net injection in MW
REACTIVE = "q:"  # q:BUS, net injection in Mvar
FLOW = "flow:"  # flow:FROM-TO or flow:FROM-TO#2, MW metered at FROM
MEASUREMENT_PREFIXES = (VOLTAGE, ACTIVE, REACTIVE, FLOW)

MARGIN = "margin:"  # margin:GATE
TTC = "ttc:"  # ttc:GATE, MW

# 1 - flow / TTC has a pole at TTC = 0. An unsolved state, or TTC <= 0, gets the lower bound.
LOWEST_MARGIN = -1.0
HIGHEST_MARGIN = 3.0


def bounded(margins: np.ndarray) -> np.ndarray:
    return margins.clip(LOWEST_MARGIN, HIGHEST_MARGIN)
