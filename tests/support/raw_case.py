"""A small PSS/E case of our own, in any version, with any of its sections replaced."""

from gridmargin.grid.formats import load_network

SECTIONS = {
    "bus": """
1,'NORTH',230,3,1,1,1,1,0
2,'WEST',230,1,1,2,1,1,0
3,'CITY',138,1,2,3,1,1,0
4,'PLANT',13.8,2,1,2,1,1,0
5,'TOWN',138,1,2,3,1,1,0
6,'MILL',34.5,1,2,4,1,1,0""",
    "load": """
3,'1',1,2,3,90,25,0,0,0,0,1,1
5,'1',1,2,3,40,10,0,0,0,0,1,1
5,'B',1,2,3,20,5,0,0,0,0,1,1
6,'1',1,2,4,15,4,0,0,0,0,1,1""",
    "fixed shunt": "5,'1',1,0,12",
    "generator": """
1,'1',60,0,300,-300,1.03,0,100,0,1,0,0,1,1,100,400,0,1,1
4,'1',70,0,60,-60,1.02,0,100,0,1,0,0,1,1,100,150,0,1,1
4,'G2',30,0,30,-30,1.02,0,100,0,1,0,0,1,1,100,60,0,1,1""",
    "branch": """
1,2,'A',0.01,0.08,0.04,150,180,0,0,0,0,0,1,1,0,1,1
1,2,'1',0.02,0.12,0.03,110,0,0,0.001,0.002,0.003,0.004,1,1,0,1,1
3,5,'1',0.02,0.09,0.01,120,140,0,0,0,0,0,1,1,0,1,1""",
}
# Each section with the first version that has it.
ORDER = {"bus": 29, "load": 29, "fixed shunt": 31, "voltage droop control": 36, "generator": 29}
ORDER |= {"switching device rating set": 36, "branch": 29, "system switching device": 34}
ORDER |= dict.fromkeys(["transformer", "area", "two-terminal dc", "vsc dc line"], 29)
ORDER |= dict.fromkeys(["impedance correction", "multi-terminal dc", "multi-section line"], 29)
ORDER |= dict.fromkeys(["zone", "inter-area transfer", "owner", "facts device"], 29)
ORDER |= {"switched shunt": 29, "gne": 32, "induction machine": 33, "load type": 36}
ORDER |= {"interface": 36, "interface element": 36, "substation": 34}


def transformer(buses, impedances, windings, codes="1,1,1", magnetizing="0,0", status=1, table=0):
    """Each winding is its ratio, nominal kV and phase shift."""
    lines = [f"{buses},'1',{codes},{magnetizing},2,'',{status},1,1", impedances]
    lines += [f"{w},200,240,0,0,0,1.1,0.9,1.1,0.9,33,{table},0,0,0" for w in windings]
    if len(windings) == 2:
        lines[-1] = windings[1].rpartition(",")[0]
    return "\n".join(lines)


STEP_UP = transformer("4,2,0", "0.002,0.07,100", ["1,0,0", "1.02,0,0"])
TIE = transformer("1,3,0", "0.004,0.12,100", ["1.02,0,-3", "0.99,0,0"])
PAIRS = "0.004,0.1,100,0.008,0.16,100,0.01,0.2,100,1,0"
WINDINGS = ["1.01,0,0", "1.03,0,0", "0.98,0,30"]
THREE_WINDING = transformer("2,5,6", PAIRS, WINDINGS)


def transformers(tie=TIE, three_winding=THREE_WINDING):
    return "\n".join([STEP_UP, tie, three_winding])


def raw_text(version=33, **changes):
    sections = SECTIONS | {"transformer": transformers()}
    sections |= {key.replace("_", " "): text for key, text in changes.items()}
    order = [name for name, first in ORDER.items() if version >= first]
    if version < 31:
        order.insert(order.index("vsc dc line") + 1, order.pop(order.index("switched shunt")))
    lines = [f"0,100,{version},0,0,60", "A small case", ""]
    if version > 33:
        lines.append("0 / END OF SYSTEM-WIDE DATA, BEGIN BUS DATA")
    for name, following in zip(order, [*order[1:], ""], strict=True):
        records = sections.get(name.replace("-", " "), "").split("\n")
        lines += [_in_version(version, name, record) for record in records if record]
        lines.append(f"0 / END OF {name} DATA{following and f', BEGIN {following} DATA'}".upper())
    return "\n".join([*lines, "Q\n"])


def _in_version(version, section, record):
    """Rewrites a record of version 33."""
    fields = record.split(",")
    if version < 31 and section == "bus":  # it holds the fixed shunt, and its owner comes last
        fields[4:] = ["0", "12" if fields[0] == "5" else "0", *fields[4:6], *fields[7:9], "1"]
    if version < 31 and section == "branch":
        del fields[14]
    if section == "switched shunt" and version < 32:
        del fields[2:4], fields[5 : 5 + (version < 30)]
    if section == "switched shunt" and version > 34:
        blocks = [f"1,{n},{b}" for n, b in zip(fields[10::2], fields[11::2], strict=True)]
        fields[1:] = ["'1'", *fields[1:7], "0", *fields[7:10], *["''"] * (version > 35), *blocks]
    if version > 33 and section == "branch":
        fields[6:9] = ["''", *fields[6:9], *"0" * 9]
    if version > 33 and section == "transformer" and len(fields) == 17:
        fields[6:8] = [*"0" * 9, *fields[6:8], *"0" * (version > 34)]
    if version > 34 and section == "generator":
        fields[8:8], fields[19:19] = "0", "0"
    return ",".join(fields)


def raw_case(version=33, **changes):
    return load_network(raw_text(version, **changes).encode(), "small.raw")
