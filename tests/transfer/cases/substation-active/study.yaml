name: substation-active
network: ../substation.json
transfer:
  limits: [active]
  shift: capacity
  min_sensitivity: 0.05
flowgates:
  intact:
    branches: [city-town, south-mill, south-north, south-shifter]
    source:
      buses: [south]
    sink:
      buses: [mill, town, west]
  n-1:
    branches: [mill-south, north-south, shifter-south, town-city]
    source:
      buses: [west]
    sink:
      buses: [city, east, south]
    contingencies: [city-town, shifter-south]
  uniform:
    branches: [city-town, south-mill, south-north, south-shifter]
