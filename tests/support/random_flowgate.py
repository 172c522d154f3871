"""Random transfers on a PandapowerGrid."""

import networkx as nx


def random_flowgate(grid, rng, contingencies=0):
    """The cut round a random bus's neighbourhood, in a random direction."""
    graph = nx.MultiGraph(grid.pairs())
    net = grid.net
    makers = set(grid.names[net.gen.bus[net.gen.in_service & (net.gen.p_mw > 0)]])
    takers = set(grid.names[net.load.bus])
    while True:
        nearest = list(nx.bfs_tree(graph, str(rng.choice(sorted(graph)))))
        inside = set(nearest[: int(len(nearest) * rng.uniform(0.2, 0.6))])
        source, sink = (inside, set(graph) - inside)[:: rng.choice([-1, 1])]
        cut = sorted({f"{a}-{b}" for a, b in nx.edge_boundary(graph, source, sink)})
        circuits = [branch for name in cut for branch, _ in grid.circuits(name)]
        if source & makers and sink & takers and all(b.kind != "trafo3w" for b in circuits):
            break
    flowgate = {"branches": cut, "source": {"buses": sorted(source & makers)}}
    flowgate["sink"] = {"buses": sorted(sink & takers)}
    if contingencies:
        bridges = {frozenset(bridge) for bridge in nx.bridges(graph)}
        spare = [
            f"{a}-{b}" + ("#1" if graph.number_of_edges(a, b) > 1 else "")
            for a, b in grid.pairs()
            if frozenset((a, b)) not in bridges and grid.circuits(f"{a}-{b}")[0][0].kind == "line"
        ]
        crossing = [name for name in spare if len({*name.split("#")[0].split("-")} & source) == 1]
        chosen = [rng.choice(crossing or spare)]
        chosen += [rng.choice(spare) for _ in range(contingencies - 1)]
        flowgate["contingencies"] = sorted({str(name) for name in chosen})
    return flowgate
