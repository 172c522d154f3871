name: case39-active
network: matpower:case39
transfer:
  limits: [active]
  shift: output
  min_sensitivity: 0.2
flowgates:
  intact:
    branches: [14-13, 14-15, 17-16, 26-28, 26-29, 5-6, 5-8, 9-8]
    source:
      buses: ['30', '37', '39']
    sink:
      buses: ['12', '15', '16', '20', '21', '23', '24', '28', '29', '31', '7', '8']
  n-1:
    branches: [10-13, 12-13, 2-3, 25-26, 28-26, 29-26, 5-4]
    source:
      buses: ['30', '32', '37', '38', '39']
    sink:
      buses: ['15', '16', '18', '20', '21', '23', '24', '26', '27', '3', '4']
    contingencies: [16-21, 2-3]
  uniform:
    branches: [14-13, 14-15, 17-16, 26-28, 26-29, 5-6, 5-8, 9-8]
