name: substation-thermal
network: ../substation.json
transfer:
  limits: [thermal]
  shift: headroom
  min_sensitivity: 0.2
flowgates:
  intact:
    branches: [city-town, east-south, north-south, shifter-south]
    source:
      buses: [west]
    sink:
      buses: [mill, south, town]
  n-1:
    branches: [mill-south, north-south, shifter-south, town-city]
    source:
      buses: [west]
    sink:
      buses: [city, east, south]
    contingencies: [city-town, shifter-south]
