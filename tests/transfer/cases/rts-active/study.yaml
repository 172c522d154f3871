name: rts-active
network: rts-gmlc/pandapower_net.json
transfer:
  limits: [active]
  shift: capacity
  min_sensitivity: 0.05
flowgates:
  intact:
    branches: [Chase-Curie, Chifa-Chain, Clive-Comte, Curtiss-Comte]
    source:
      buses: [Abel, Adams, Alder, Arthur, Asser, Astor, Attlee, Aubrey, Austen, Bach, Bacon, Baker,
        Barlow, Barton, Basov, Bayle, Behring, Bell, Bloch, Chase, Chifa, Clark, Cobb, Cole]
    sink:
      buses: [Cabell, Cabot, Caesar, Caine, Calvin, Camus, Carew, Carrel, Carter, Caruso, Cecil, Chain]
  n-1:
    branches: [Alger-Alder, Arne-Barton, Austen-Bates, Bayle-Bates, Behring-Barton, Bell-Bates, Chifa-Chuhsi,
      Cobb-Clark, Cole-Chuhsi]
    source:
      buses: [Abel, Adams, Arthur, Asser, Astor, Attlee, Aubrey, Austen, Bayle, Behring, Bell, Cabell,
        Cabot, Carew, Cecil, Chase, Chifa, Cobb, Cole, Comte]
    sink:
      buses: [Alder, Bach, Bacon, Baffin, Bailey, Bain, Bajer, Baker, Balch, Balzac, Banks, Barlow,
        Barry, Barton, Basov, Bede, Beethoven, Clark]
    contingencies: [Attar-Attila#1, Bates-Bayle]
  uniform:
    branches: [Chase-Curie, Chifa-Chain, Clive-Comte, Curtiss-Comte]
