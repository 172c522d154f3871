name: substation-all
network: ../substation.json
transfer:
  limits: [thermal, voltage, reactive, active]
  shift: output
  min_sensitivity: 0.2
flowgates:
  intact:
    branches: [east-south, mill-south, north-south, west-shifter]
    source:
      buses: [west]
    sink:
      buses: [south]
  n-1:
    branches: [north-south, west-shifter]
    source:
      buses: [west]
    sink:
      buses: [city, east, mill, south, town]
    contingencies: [north-south, town-mill]
  uniform:
    branches: [east-south, mill-south, north-south, west-shifter]
