"""Column names of scenario data and state tables."""

VOLTAGE = "vm:"  # vm:BUS, per unit
ACTIVE = "p:"  # p:BUS, net injection in MW
REACTIVE = "q:"  # q:BUS, net injection in Mvar
FLOW = "flow:"  # flow:FROM-TO or flow:FROM-TO#2, MW metered at FROM
MEASUREMENT_PREFIXES = (VOLTAGE, ACTIVE, REACTIVE, FLOW)
UNIT = "unit:"  # unit:NAME, MW
REACTIVE_FLOW = "qflow:"  # qflow:BRANCH, Mvar into the branch
CURRENT = "current:"  # current:BRANCH, A
LOAD = "load:"  # load:NAME, MW consumed
REACTIVE_LOAD = "qload:"  # qload:NAME, Mvar consumed
REACTIVE_UNIT = "qunit:"  # qunit:NAME, Mvar produced

STATUS = "status:"  # status:BRANCH, 1 in service and 0 out
SWITCH = "switch:"  # switch:NAME, 1 closed and 0 open
TAP = "tap:"  # tap:TRANSFORMER, the position as the network file counts it
RATIO = "ratio:"  # ratio:TRANSFORMER, per unit
ANGLE = "angle:"  # angle:TRANSFORMER, degrees
SHUNT = "shunt:"  # shunt:NAME, the number of steps in service
RATING = "rating:"  # rating:BRANCH, MVA
EMERGENCY_RATING = "emergency_rating:"  # emergency_rating:BRANCH, MVA
SETTING_PREFIXES = (STATUS, SWITCH, TAP, RATIO, ANGLE, SHUNT, RATING, EMERGENCY_RATING)

MARGIN = "margin:"  # margin:FLOWGATE
TTC = "ttc:"  # ttc:FLOWGATE, MW
