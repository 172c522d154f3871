name: case14-reactive
network: matpower:case14
transfer:
  limits: [reactive]
  shift: capacity
  min_sensitivity: 0.05
flowgates:
  intact:
    branches: [2-4, 3-4, 5-4, 9-4, 9-7]
    source:
      buses: ['2']
    sink:
      buses: ['4']
  n-1:
    branches: [2-3, 4-3, 4-7, 4-9, 5-6]
    source:
      buses: ['2']
    sink:
      buses: ['10', '11', '12', '13', '14', '3', '6', '9']
    contingencies: [3-4, 6-12]
