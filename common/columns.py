"""Column names of scenario data and state tables."""

VOLTAGE = "vm:"  # vm:BUS, per unit
ACTIVE = "p:"  # p:BUS, net injection in MW
REACTIVE = "q:"  # q:BUS, net injection in Mvar
FLOW = "flow:"  # flow:FROM-TO or flow:FROM-TO#2, MW metered at FROM
MEASUREMENT_PREFIXES = (VOLTAGE, ACTIVE, REACTIVE, FLOW)
STATUS = "status:"  # status:FROM-TO, 1 in service and 0 out
UNIT = "unit:"  # unit:NAME, MW

MARGIN = "margin:"  # margin:FLOWGATE
TTC = "ttc:"  # ttc:FLOWGATE, MW
