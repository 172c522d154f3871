name: case39-all
network: matpower:case39
transfer:
  limits: [thermal, voltage, reactive, active]
  shift: output
  min_sensitivity: 0.05
flowgates:
  intact:
    branches: [14-13, 14-4, 17-27, 18-3, 19-20, 19-33, 22-35]
    source:
      buses: ['36']
    sink:
      buses: ['1', '12', '20', '25', '26', '27', '28', '29', '3', '31', '39', '4', '7', '8', '9']
  n-1:
    branches: [10-13, 12-13, 2-3, 26-27, 34-20, 5-4]
    source:
      buses: ['30', '32', '34', '37', '38', '39']
    sink:
      buses: ['15', '16', '18', '20', '21', '23', '24', '27', '3', '4']
    contingencies: [10-13]
  uniform:
    branches: [14-13, 14-4, 17-27, 18-3, 19-20, 19-33, 22-35]
