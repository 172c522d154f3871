"""A PSS/E monitored-element file, `.mon`: its branches and interfaces, as a study names them."""

import re
from dataclasses import dataclass

from ....common.errors import InputError
from ....common.wording import listed
from ...model.network import Network
from ..files import decoded
from .text import Record, records


@dataclass(frozen=True)
class Monitored:
    """Each branch is FROM-TO#ID, metered at FROM."""

    branches: list[str]
    interfaces: dict[str, list[str]]

    def select(self, interface: str | None, place: str) -> list[str]:
        """That interface's branches. With None: the only interface's, else the monitored ones."""
        for name, branches in self.interfaces.items():
            if name.upper() == interface.upper() if interface else len(self.interfaces) == 1:
                return branches
        if not interface and self.branches:
            return self.branches
        wanted = f"has no interface {interface}" if interface else "name an interface after a #"
        raise InputError(f"{place}: {wanted}. It has: {listed(self.interfaces) or 'none'}")


def read_monitored(content: bytes, name: str, network: Network) -> tuple[Monitored, list[str]]:
    """What it lists, and warnings of what is left out."""
    text = decoded(content)
    listing, _ = records(text, "psse-mon", name)
    monitored, unused = Monitored([], {}), []
    warnings = [
        f"{name}, line {entry['line']}: `{entry['text'].strip()}` is not understood"
        for entry in listing.get("retained", [])
    ]

    def known(branch: Record) -> bool:
        if network.names.between((branch["from"], branch["to"]), branch["circuit"]) is None:
            error = f"branch {branch['from']}-{branch['to']} with circuit ID {branch['circuit']}"
            found = re.search(rf"\b{branch['from']}\b[^\d\n]+{branch['to']}\b", text)
            line = f", line {text.count(chr(10), 0, found.start()) + 1}" if found else ""
            warnings.append(f"{name}{line}: the network has no {error}, so it is left out")
            return False
        return True

    for statement in listing.get("statements", []):
        branches = filter(known, statement.get("branches", []))
        names = [f"{b['from']}-{b['to']}#{b['circuit']}" for b in branches]
        if statement["kind"] == "interface":
            monitored.interfaces[statement["name"]] = names
            unused += ["interfaces' ratings"] * bool(statement.get("rating_mw"))
        elif statement["kind"] == "branches":
            monitored.branches.extend(n for n in names if n not in monitored.branches)
        else:
            unused.append(statement["kind"].replace("_", " "))
    if unused:
        warnings.append(f"{name}: these are not used: {listed(dict.fromkeys(unused))}")
    if not monitored.branches and not any(monitored.interfaces.values()):
        cause = f". {warnings[0]}" if warnings else ""
        raise InputError(f"{name}: lists no branch of {network.name}{cause}")
    return monitored, warnings
