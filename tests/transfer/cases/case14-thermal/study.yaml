name: case14-thermal
network: matpower:case14
transfer:
  limits: [thermal]
  shift: output
  min_sensitivity: 0.2
flowgates:
  intact:
    branches: [10-9, 12-13, 2-4, 3-4, 5-4, 6-13, 7-4, 7-9]
    source:
      buses: ['2']
    sink:
      buses: ['13', '14', '4', '9']
  n-1:
    branches: [10-9, 12-13, 2-4, 3-4, 5-4, 6-13, 8-7]
    source:
      buses: ['2']
    sink:
      buses: ['13', '14', '4', '9']
    contingencies: [1-5, 12-13]
