"""Column names of scenario data and state tables."""

VOLTAGE = "vm:"  # vm:BUS, per unit
ACTIVE = "p:"  # p:BUS, net injection in MW
REACTIVE = "q:"  # q:BUS, net injection in Mvar
FLOW = "flow:"  # flow:FROM-TO or flow:FROM-TO#2, MW metered at FROM
MEASUREMENT_PREFIXES = (VOLTAGE, ACTIVE, REACTIVE, FLOW)

MARGIN = "margin:"  # margin:GATE
TTC = "ttc:"  # ttc:GATE, MW
