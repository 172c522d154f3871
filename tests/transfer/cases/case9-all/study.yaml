name: case9-all
network: matpower:t_case9_pfv2
transfer:
  limits: [thermal, voltage, reactive, active]
  shift: headroom
  min_sensitivity: 0.05
flowgates:
  intact:
    branches: [4-5, 7-6]
    source:
      buses: ['2']
    sink:
      buses: ['5']
  n-1:
    branches: [30-6, 4-9, 5-6]
    source:
      buses: ['30']
    sink:
      buses: ['7', '9']
    contingencies: [6-7, 9-4]
  uniform:
    branches: [4-5, 7-6]
