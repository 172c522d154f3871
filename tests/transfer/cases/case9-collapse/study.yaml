name: case9-collapse
network: matpower:t_case9_pfv2
transfer:
  limits: []
  shift: output
  min_sensitivity: 0.05
flowgates:
  intact:
    branches: [4-9, 6-7]
    source:
      buses: ['30']
    sink:
      buses: ['7', '9']
  n-1:
    branches: [2-8, 6-7, 9-8]
    source:
      buses: ['2', '30']
    sink:
      buses: ['7']
    contingencies: [4-5, 8-9]
