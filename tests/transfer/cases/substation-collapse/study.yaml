name: substation-collapse
network: ../substation.json
transfer:
  limits: []
  shift: output
  min_sensitivity: 0.05
flowgates:
  intact:
    branches: [north-south, west-shifter]
    source:
      buses: [west]
    sink:
      buses: [city, east, mill, south, town]
  n-1:
    branches: [south-north, south-shifter]
    source:
      buses: [south]
    sink:
      buses: [west]
    contingencies: [east-south, shifter-south]
