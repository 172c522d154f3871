name: case9-thermal
network: matpower:t_case9_pfv2
transfer:
  limits: [thermal]
  shift: capacity
  min_sensitivity: 0.2
flowgates:
  intact:
    branches: [7-6, 8-9]
    source:
      buses: ['2']
    sink:
      buses: ['5', '9']
  n-1:
    branches: [6-5, 9-4]
    source:
      buses: ['2', '30']
    sink:
      buses: ['5']
    contingencies: [7-8, 9-4]
