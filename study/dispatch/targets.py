"""What a table's columns can stand for: units, load sites or DC links, and their spellings."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase

from ...grid.model.network import Network
from ...tables.names import listing, name_key, quote, suggest

TOTAL = "total"
BUS = "bus "
POWER_UNIT = re.compile(r"[ _]*[\[(] ?([kmg]w)h? ?[\])]$|[ _]+([kmg]w)h?$", re.IGNORECASE)


def _tokens(name: str) -> tuple[str, ...]:
    """Equal for gen_30, Gen 30 and GEN30, but not for gen 3#2 and gen 32."""
    return tuple(re.findall(r"\d+|[^\W\d_]+", name_key(name)))


class Targets:
    """An exact name wins over a looser spelling, and a spelling that fits two names fits none."""

    def __init__(
        self,
        noun: str,
        names: Iterable[str],
        aliases: Iterable[tuple[str, str]] = (),
        hints: Mapping[str, str] | None = None,
    ) -> None:
        self.noun, self.names, self._hints = noun, list(names), hints or {}
        self._spelt: dict[object, set[str]] = defaultdict(set)
        for name in self.names:
            for key in (("exact", name), ("key", name_key(name)), ("tokens", _tokens(name))):
                self._spelt[key].add(name)
        for alias, name in aliases:
            self._spelt["alias", _tokens(alias)].add(name)

    def find(self, header: str) -> str | None:
        for text in (header, POWER_UNIT.sub("", header)):
            tokens = _tokens(text)
            keys = ("exact", text), ("key", name_key(text)), ("tokens", tokens), ("alias", tokens)
            for key in keys:
                if key[1] and len(found := self._spelt.get(key, ())) == 1:
                    return next(iter(found))
        return None

    def nearest(self, header: str, taken: Iterable[str] = ()) -> str:
        """' (did you mean X?)', for a name that has no column yet if one is close."""
        if hint := self._hints.get(name_key(header)):
            return f" (did you mean {quote(hint)}?)"
        return suggest(header, sorted(set(self.names) - set(taken))) or suggest(header, self.names)

    def known(self) -> str:
        return f"The network has {listing(self.names, 8) if self.names else 'none'}."


def unit_targets(network: Network) -> Targets:
    """A unit that is alone at its bus can also go by that bus."""
    buses = network.units["bus"]
    at_bus = Counter(buses)
    aliases = [(BUS + bus, str(name)) for name, bus in buses.items() if at_bus[bus] == 1]
    hints = {name_key(p + bus): str(n) for n, bus in buses[::-1].items() for p in ("", BUS)}
    return Targets("unit", network.units.index, aliases, hints)


def load_targets(network: Network) -> Targets:
    areas, buses = network.areas, list(network.buses.index)
    aliases = [(f"{word} {area}", area) for area in areas for word in ("area", "zone", "region")]
    aliases += [(word, TOTAL) for word in ("load", "demand", "total load", "system load")]
    aliases += [(bus, BUS + bus) for bus in buses if not bus.isdecimal()]
    hints = {name_key(bus): BUS + bus for bus in buses}
    return Targets("area or bus", [TOTAL, *areas, *(BUS + bus for bus in buses)], aliases, hints)


def link_directions(network: Network) -> dict[str, tuple[int, int]]:
    """Each link's column and sign, under FROM-TO and under TO-FROM."""
    names = list(network.links.index)
    directions = {}
    for column, name in enumerate(names):
        if found := re.fullmatch(r"([^-#]+)-([^-#]+)(#\d+)?", name):
            directions[f"{found[2]}-{found[1]}{found[3] or ''}"] = column, -1
    return directions | {name: (column, 1) for column, name in enumerate(names)}


def matching(pattern: str, names: Iterable[str]) -> list[str]:
    """The names that a pattern such as *_CT_* fits, in any letter case."""
    key = name_key(pattern)
    return [name for name in names if name_key(name) == key or fnmatchcase(name_key(name), key)]
