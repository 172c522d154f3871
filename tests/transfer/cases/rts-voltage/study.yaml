name: rts-voltage
network: rts-gmlc/pandapower_net.json
transfer:
  limits: [voltage]
  shift: headroom
  min_sensitivity: 0.05
flowgates:
  intact:
    branches: [Ali-Alger, Allen-Alger, Anna-Arne, Archer-Arne, Archer-Austen, Attila-Austen, Chase-Cobb,
      Chifa-Chuhsi, Cole-Chuhsi, Cole-Cobb]
    source:
      buses: [Abel, Adams, Arthur, Asser, Astor, Attlee, Aubrey, Cabell, Cabot, Carew, Cecil, Chase,
        Chifa, Cole, Comte]
    sink:
      buses: [Alder, Alger, Arne, Bach, Bacon, Baffin, Bailey, Bain, Bajer, Baker, Balch, Balzac,
        Banks, Barlow, Barry, Barton, Basov, Bayle, Bede, Beethoven, Clark]
  n-1:
    branches: [Adams-Abel, Adams-Agricola, Aiken-Abel, Aiken-Allen, Alber-Allen, Alder-Alger, Basov-Barton,
      Bates-Austen, Behring-Barton, Bordet-Barton, Caesar-Carter, Caine-Carter, Calvin-Caruso, Camus-Caruso,
      Carrel-Carter, Carrel-Caruso, Chain-Cary, Chifa-Clay]
    source:
      buses: [Adams, Alder, Bach, Bacon, Baker, Barlow, Basov, Bayle, Behring, Bell, Bloch, Cabell,
        Cabot, Carew, Chase, Chifa, Clark, Cobb, Cole]
    sink:
      buses: [Abel, Adler, Agricola, Alger, Ali, Allen, Arne, Arnold, Arthur, Asser, Astor, Attar,
        Attila, Barton, Carter, Caruso, Cecil, Clay, Clive]
    contingencies: [Bacon-Bailey, Carrel-Carter]
