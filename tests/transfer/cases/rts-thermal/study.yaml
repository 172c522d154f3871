name: rts-thermal
network: rts-gmlc/pandapower_net.json
transfer:
  limits: [thermal]
  shift: output
  min_sensitivity: 0.2
flowgates:
  intact:
    branches: [Baffin-Alder, Baffin-Bordet, Barry-Basov, Bloch-Beethoven, Bloch-Clark]
    source:
      buses: [Bach, Bacon, Baker, Barlow, Bloch]
    sink:
      buses: [Abel, Adams, Adler, Agricola, Aiken, Alber, Alder, Alger, Ali, Allen, Arne, Arnold,
        Arthur, Asser, Astor, Attar, Attila, Barton, Basov, Bayle, Bede, Beethoven, Cabell, Cabot,
        Caesar, Caine, Calvin, Camus, Carew, Carrel, Carter, Caruso, Cecil, Chain, Chase, Chifa, Clark,
        Clay, Clive]
  n-1:
    branches: [Abel-Adler, Abel-Aiken, Adams-Agricola, Alber-Allen, Arthur-Asser, Aston-Asser, Attar-Asser,
      Attar-Attila, Avery-Adler, Bacon-Bach, Bailey-Balzac, Bain-Bach, Balch-Balzac, Banks-Bardeen,
      Barkla-Balzac, Barlow-Bardeen, Bloch-Beethoven]
    source:
      buses: [Abel, Adams, Arthur, Astor, Attlee, Aubrey, Bacon, Baker, Barlow, Bloch, Cabell, Cabot,
        Carew, Cecil, Chase, Chifa, Clark, Cobb, Cole, Comte]
    sink:
      buses: [Adler, Agricola, Aiken, Alder, Alger, Ali, Allen, Arne, Arnold, Asser, Attila, Bach,
        Baffin, Balzac, Barry, Barton, Basov, Bayle, Bede, Beethoven]
    contingencies: [Asser-Attar, Chain-Chifa]
