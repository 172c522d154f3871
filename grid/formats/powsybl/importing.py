"""Passes CGMES, XIIDM or UCTE files to pypowsybl, after checking that they are safe to read."""

import io
import logging
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from logging.handlers import BufferingHandler
from typing import Any

from ....common.errors import InputError
from ....common.wording import listed
from ..files import check_xml, decoded, suffix_of, unzipped, zipped
from . import cgmes
from .tables import Tables

UCTE_SUFFIXES = ("uct", "ucte")
WHOLE_NETWORKS = ("xiidm", "iidm", *UCTE_SUFFIXES)
# What pypowsybl logs when it skips something. `cgmes.unread_elements` checks CGMES limits instead.
SKIPPED = re.compile(
    r"^(Missing|Invalid|Ignored)\b(?!.*(Regulating ?[cC]ontrol|Operational ?[lL]imit))"
)
UCTE_COUPLER_STATUSES = ("2", "7")


@dataclass
class ImportedFile:
    """A file as pypowsybl has read it.

    Attributes:
        tables: The tables of pypowsybl's network.
        time: The instant that the file says it describes, in ISO 8601.
        internal_connections: False if the file is known to have none.
        notes: What was not read.
    """

    tables: Tables
    time: str | None = None
    internal_connections: bool = True
    notes: list[str] = field(default_factory=list)


def import_network(content: bytes, name: str, suffix: str) -> ImportedFile:
    """Reads a network, and notes what pypowsybl did not read of it.

    Args:
        content: An XIIDM or UCTE file, or a zip of CGMES or UCTE files.
        name: What messages call the file.
        suffix: The file's suffix, without its dot.
    """
    pypowsybl = _pypowsybl(name)
    files = unzipped(content, name) if suffix == "zip" else {f"network.{suffix}": content}
    networks = {path: files[path] for path in sorted(files) if suffix_of(path) in WHOLE_NETWORKS}
    is_cgmes = suffix == "zip" and (len(networks) < len(files) or not files)
    try:
        with _captured_log() as log:
            if is_cgmes:
                file = _from_cgmes(pypowsybl, files, name)
            elif all(suffix_of(path) in UCTE_SUFFIXES for path in files):
                file = _from_ucte(pypowsybl, networks, name, several=suffix == "zip")
            elif len(files) == 1:
                file = _from_xiidm(pypowsybl, next(iter(files.values())), name)
            else:
                raise InputError(
                    f"{name}: holds several networks, where one is needed: {listed(networks, 3)}"
                )
    except pypowsybl.PyPowsyblError as error:
        cause = " ".join(str(error).split())[:300]
        if is_cgmes or suffix == "xml":
            cause += ". CGMES needs its EQ, SSH, TP and boundary files in one zip or folder"
        raise InputError(f"{name}: pypowsybl cannot read this network: {cause}") from None
    messages = (" ".join(record.getMessage().split())[:200] for record in log)
    if skipped := sorted(set(filter(SKIPPED.match, messages))):
        file.notes.append(f"pypowsybl leaves out what is incomplete: {listed(skipped, 3)}")
    return file


def _from_xiidm(pypowsybl: Any, content: bytes, name: str) -> ImportedFile:
    text = re.sub(r"\A\s*<\?xml[^>]*\?>", "", decoded(content))  # it is UTF-8 from here on
    check_xml(text.encode(), name)
    network = pypowsybl.network.load_from_string("network.xiidm", text)
    wired = "internalConnection" in text
    return ImportedFile(Tables(network), network.case_date.isoformat(), wired)


def _from_cgmes(pypowsybl: Any, files: dict[str, bytes], name: str) -> ImportedFile:
    profiles, notes = cgmes.profiles_in_force(files, name)
    # The files are zipped anew, so that pypowsybl unpacks only what has been checked.
    checked = {
        f"{number}_{profile.path.rpartition('/')[2][:-4]}.xml": profile.content
        for number, profile in enumerate(profiles)
    }
    tables = Tables(pypowsybl.network.load_from_binary_buffer(io.BytesIO(zipped(checked))))
    unread = cgmes.unread_elements(profiles, tables, name)
    notes += [f"{note}: {listed(objects)}" for note, objects in unread.items() if objects]
    return ImportedFile(tables, cgmes.scenario_time(profiles), notes=notes)


def _from_ucte(pypowsybl: Any, files: dict[str, bytes], name: str, several: bool) -> ImportedFile:
    """Joins the files of several countries at the X-nodes that they share."""
    texts = {path: decoded(content) for path, content in files.items()}
    defined: dict[str, str] = {}
    rated_couplers = []
    for path, text in texts.items():
        rated_couplers += _check_ucte(text, f"{name}, {path}" if several else name, defined)
    network, *others = (
        pypowsybl.network.load_from_string(f"network{number}.uct", text)
        for number, text in enumerate(texts.values())
    )
    if others:
        network.merge(others)
    note = f"busbar couplers are switches, whose limits are not used: {listed(rated_couplers)}"
    return ImportedFile(Tables(network), None, False, [note] if rated_couplers else [])


def _check_ucte(text: str, file: str, defined: dict[str, str]) -> list[str]:
    """Refuses a node or branch that is given twice, of which pypowsybl would keep only the last.

    Args:
        text: A UCTE file.
        file: What messages call it.
        defined: The location of each node and branch in the earlier files. Those of this file are
            added.

    Returns:
        The busbar couplers that have a current limit.
    """
    block, nodes, rated_couplers = "", set(), []
    for number, line in enumerate(text.split("\n"), 1):
        place = f"{file}, line {number}"
        if line.startswith("##"):
            block = "N" if line.startswith("##Z") else line[2:4].strip()
        elif line.strip() and block in ("N", "L", "T"):
            key = (line[:8] if block == "N" else line[:19]).rstrip()
            if block == "N":
                nodes.add(key)
            elif unknown := {line[:8].rstrip(), line[9:17].rstrip()} - nodes:
                raise InputError(f"{place}: the file has no node {listed(sorted(unknown))}")
            # Both countries' files list an X-node.
            is_x_node = block == "N" and key.startswith("X")
            if not is_x_node and defined.setdefault(key, place) != place:
                raise InputError(f"{place}: {key} is given a second time, after {defined[key]}")
            if block == "L" and line[20:21] in UCTE_COUPLER_STATUSES and line[45:51].strip(" 0"):
                rated_couplers.append(" ".join(key.split()))
    return rated_couplers


@contextmanager
def _captured_log() -> Iterator[list[logging.LogRecord]]:
    """Collects pypowsybl's warnings, in place of printing them."""
    logger = logging.getLogger("powsybl")
    log, level, propagates = BufferingHandler(sys.maxsize), logger.level, logger.propagate
    logger.addHandler(log)
    logger.setLevel(logging.WARNING)
    logger.propagate = False
    try:
        yield log.buffer
    finally:
        logger.removeHandler(log)
        logger.setLevel(level)
        logger.propagate = propagates


def _pypowsybl(name: str) -> Any:
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)  # On import, it warns about its optional extras.
    try:
        import pypowsybl
    except ImportError:
        raise InputError(
            f"{name}: CGMES, XIIDM and UCTE files need pypowsybl. Install it with: "
            "pip install 'gridmargin[cgmes]'"
        ) from None
    finally:
        logging.disable(before)
    return pypowsybl
