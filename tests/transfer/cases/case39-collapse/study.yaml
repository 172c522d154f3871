name: case39-collapse
network: matpower:case39
transfer:
  limits: []
  shift: headroom
  min_sensitivity: 0.2
flowgates:
  intact:
    branches: [11-6, 13-14, 15-14, 16-17, 29-26, 29-28, 31-6]
    source:
      buses: ['32', '33', '34', '35', '36', '38']
    sink:
      buses: ['1', '18', '25', '26', '27', '28', '3', '39', '4', '7', '8', '9']
  n-1:
    branches: [13-10, 13-12, 14-4, 3-4, 32-10, 9-8]
    source:
      buses: ['30', '32', '33', '34', '35', '36', '37', '38', '39']
    sink:
      buses: ['12', '31', '4', '7', '8']
    contingencies: [17-18, 4-14]
