name: substation-voltage
network: ../substation.json
transfer:
  limits: [voltage]
  shift: headroom
  min_sensitivity: 0.2
flowgates:
  intact:
    branches: [mill-south, north-south, shifter-south, town-city]
    source:
      buses: [west]
    sink:
      buses: [city, east, south]
  n-1:
    branches: [north-south, shifter-south]
    source:
      buses: [west]
    sink:
      buses: [city, east, mill, south, town]
    contingencies: [east-south, shifter-south]
