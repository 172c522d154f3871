name: case9-reactive
network: matpower:t_case9_pfv2
transfer:
  limits: [reactive]
  shift: capacity
  min_sensitivity: 0.2
flowgates:
  intact:
    branches: [1-4, 2-8, 5-4, 7-8]
    source:
      buses: ['2', '30']
    sink:
      buses: ['9']
  n-1:
    branches: [2-8, 4-9, 7-8]
    source:
      buses: ['2', '30']
    sink:
      buses: ['9']
    contingencies: [8-9, 9-4]
