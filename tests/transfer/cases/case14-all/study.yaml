name: case14-all
network: matpower:case14
transfer:
  limits: [thermal, voltage, reactive, active]
  shift: headroom
  min_sensitivity: 0.05
flowgates:
  intact:
    branches: [11-6, 14-13, 5-6]
    source:
      buses: ['2']
    sink:
      buses: ['12', '13', '6']
  n-1:
    branches: [1-5, 2-5, 4-5, 4-7, 4-9]
    source:
      buses: ['2']
    sink:
      buses: ['10', '11', '12', '13', '14', '5', '6', '9']
    contingencies: [4-5, 9-14]
  uniform:
    branches: [11-6, 14-13, 5-6]
