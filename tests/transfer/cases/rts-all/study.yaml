name: rts-all
network: rts-gmlc/pandapower_net.json
transfer:
  limits: [thermal, voltage, reactive, active]
  shift: output
  min_sensitivity: 0.2
flowgates:
  intact:
    branches: [Aston-Asser, Attlee-Arthur, Bach-Baffin, Balzac-Baffin, Bardeen-Barry, Beethoven-Bede]
    source:
      buses: [Astor, Attlee, Aubrey, Bach, Bacon, Baker, Barlow, Bloch, Cabell, Cabot, Carew, Cecil,
        Chase, Chifa, Clark, Cobb, Cole, Comte]
    sink:
      buses: [Abel, Adams, Adler, Agricola, Aiken, Alber, Alder, Alger, Ali, Allen, Arne, Arnold,
        Arthur, Asser, Attar, Attila, Baffin, Barry, Barton, Basov, Bayle, Bede]
  n-1:
    branches: [Attlee-Arthur, Attlee-Astor, Attlee-Aubrey, Bloch-Barkla, Bloch-Barlow, Bloch-Beethoven,
      Caesar-Cabell, Caine-Cabot, Calvin-Cabell, Carrel-Carew, Caruso-Camus]
    source:
      buses: [Attlee, Bloch, Cecil, Chase, Chifa, Clark, Cobb, Cole, Comte]
    sink:
      buses: [Abel, Adams, Adler, Agricola, Aiken, Alber, Alder, Alger, Ali, Allen, Arne, Arnold,
        Arthur, Asser, Astor, Attar, Attila, Bach, Bacon, Baffin, Bailey, Bain, Bajer, Baker, Balch,
        Balzac, Banks, Barlow, Barry, Barton, Basov, Bayle, Bede, Beethoven, Cabell, Cabot, Camus,
        Carew]
    contingencies: [Bede-Beethoven#1, Cabell-Calvin]
  uniform:
    branches: [Aston-Asser, Attlee-Arthur, Bach-Baffin, Balzac-Baffin, Bardeen-Barry, Beethoven-Bede]
