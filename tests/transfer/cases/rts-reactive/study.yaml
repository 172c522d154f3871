name: rts-reactive
network: rts-gmlc/pandapower_net.json
transfer:
  limits: [reactive]
  shift: headroom
  min_sensitivity: 0.05
flowgates:
  intact:
    branches: [Aubrey-Aston, Aubrey-Attlee, Bacon-Bach, Bailey-Balzac, Bain-Bach, Balch-Balzac, Bardeen-Balzac,
      Barkla-Balzac, Barry-Basov, Bede-Basov, Curtiss-Attlee]
    source:
      buses: [Aubrey, Bacon, Baker, Barlow, Bloch, Cabell, Cabot, Carew, Cecil, Chase, Chifa, Clark,
        Cobb, Cole, Comte]
    sink:
      buses: [Abel, Adams, Adler, Agricola, Aiken, Alber, Alder, Alger, Ali, Allen, Arne, Arnold,
        Arthur, Asser, Astor, Attar, Attila, Bach, Baffin, Balzac, Barton, Basov, Bayle]
  n-1:
    branches: [Adler-Ali, Agricola-Ali, Aiken-Allen, Alber-Allen, Anna-Ali, Anna-Allen, Anna-Arne,
      Archer-Ali, Archer-Allen, Archer-Arne, Archer-Austen, Attila-Austen, Chain-Chifa, Clay-Chifa,
      Curie-Chase]
    source:
      buses: [Abel, Adams, Arthur, Asser, Astor, Attlee, Aubrey, Cabell, Cabot, Carew, Cecil, Comte]
    sink:
      buses: [Alder, Alger, Ali, Allen, Arne, Bach, Bacon, Baffin, Bailey, Bain, Bajer, Baker, Balch,
        Balzac, Banks, Barlow, Barry, Barton, Basov, Bayle, Bede, Beethoven, Chase, Chifa, Clark]
    contingencies: [Carrel-Caruso, Chain-Chifa]
