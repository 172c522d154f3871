name: substation-reactive
network: ../substation.json
transfer:
  limits: [reactive]
  shift: headroom
  min_sensitivity: 0.05
flowgates:
  intact:
    branches: [city-town, south-mill]
    source:
      buses: [south, west]
    sink:
      buses: [mill, town]
  n-1:
    branches: [shifter-west, south-east, south-mill, south-north]
    source:
      buses: [south]
    sink:
      buses: [city, east, mill, town, west]
    contingencies: [city-town, east-south]
