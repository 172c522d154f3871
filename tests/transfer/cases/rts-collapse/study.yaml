name: rts-collapse
network: rts-gmlc/pandapower_net.json
transfer:
  limits: []
  shift: output
  min_sensitivity: 0.2
flowgates:
  intact:
    branches: [Adler-Abel, Adler-Avery, Agricola-Adams, Aiken-Abel, Alber-Adams, Anna-Arnold, Archer-Austen,
      Arne-Austen, Basov-Bates, Basov-Bede, Beethoven-Bede, Behring-Bayle, Behring-Bell, Clark-Chuhsi,
      Clark-Cobb]
    source:
      buses: [Alder, Bach, Bacon, Baker, Barlow, Barton, Basov, Behring, Bloch, Clark]
    sink:
      buses: [Abel, Adams, Arnold, Arthur, Asser, Astor, Attar, Attila, Bayle, Bede, Cabell, Cabot,
        Caesar, Caine, Calvin, Camus, Carew, Carrel, Carter, Caruso, Cecil, Chain, Chase, Chifa, Clay,
        Clive]
  n-1:
    branches: [Attlee-Arthur, Attlee-Astor, Attlee-Aubrey, Baffin-Alder, Baffin-Bach, Baffin-Bordet,
      Bailey-Bacon, Bain-Bach, Bajer-Bacon, Balch-Baker, Basov-Barton, Basov-Bates]
    source:
      buses: [Attlee, Barlow, Basov, Bloch, Cabell, Cabot, Carew, Cecil, Chase, Chifa, Clark, Cobb,
        Cole, Comte]
    sink:
      buses: [Abel, Adams, Adler, Agricola, Aiken, Alber, Alder, Alger, Ali, Allen, Arne, Arnold,
        Arthur, Asser, Astor, Attar, Attila, Bach, Bacon, Baker, Barton, Bayle]
    contingencies: [Bacon-Bajer, Beethoven-Bloch#1]
