name: case14-active
network: matpower:case14
transfer:
  limits: [active]
  shift: output
  min_sensitivity: 0.05
flowgates:
  intact:
    branches: [10-11, 14-13, 2-1, 2-5, 4-5, 7-8]
    source:
      buses: ['2']
    sink:
      buses: ['11', '12', '13', '5', '6']
  n-1:
    branches: [4-9, 5-6, 7-8, 7-9]
    source:
      buses: ['2']
    sink:
      buses: ['10', '11', '12', '13', '14', '6', '9']
    contingencies: [6-12, 7-9]
  uniform:
    branches: [10-11, 14-13, 2-1, 2-5, 4-5, 7-8]
