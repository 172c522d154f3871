"""Hands a CGMES, XIIDM or UCTE file to pypowsybl, once it is known to be safe to."""

import io
import logging
import re
import sys
from dataclasses import dataclass, field
from logging.handlers import BufferingHandler
from typing import Any

from ....common.errors import InputError
from ....common.wording import listed
from ..files import check_xml, decoded, unzipped, zipped

WHOLE_NETWORKS = ("xiidm", "iidm", "uct")
DROPPED = re.compile(r"^(Missing|Invalid|Ignored)\b(?!.*(Regulating ?[cC]ontrol|OperationalLimit))")
DROPPED_LIMIT = re.compile(r"^(Missing|Invalid|Ignored)\b.*OperationalLimit (.*?)( \(|$)")
SCENARIO_TIME = re.compile(rb"Model\.scenarioTime>\s*([^<\s]+)")


@dataclass
class ImportedFile:
    """A file as pypowsybl has read it.

    Attributes:
        network: pypowsybl's network.
        time: The instant that the file says it describes, in ISO 8601.
        internal_connections: False if the file is known to have none.
        notes: What pypowsybl left out.
    """

    network: Any
    time: str | None = None
    internal_connections: bool = True
    notes: list[str] = field(default_factory=list)


def imported(content: bytes, name: str, suffix: str) -> ImportedFile:
    """Reads the file, and notes what pypowsybl dropped, which it tells only to its log."""
    pypowsybl, logger = _pypowsybl(name), logging.getLogger("powsybl")
    log, level, propagates = BufferingHandler(sys.maxsize), logger.level, logger.propagate
    logger.addHandler(log)
    logger.setLevel(logging.WARNING)
    logger.propagate = False
    try:
        file = _load(pypowsybl, content, name, suffix)
    finally:
        logger.removeHandler(log)
        logger.setLevel(level)
        logger.propagate = propagates
    remarks = [" ".join(record.getMessage().split())[:200] for record in log.buffer]
    dropped = {
        "pypowsybl leaves out what is incomplete": sorted(set(filter(DROPPED.match, remarks))),
        "limits at a boundary point, or of what is left out, are not used": [
            found[2] for found in map(DROPPED_LIMIT.match, remarks) if found
        ],
    }
    file.notes += [f"{note}: {listed(names, 3)}" for note, names in dropped.items() if names]
    return file


def _load(pypowsybl: Any, content: bytes, name: str, suffix: str) -> ImportedFile:
    files = unzipped(content, name) if suffix == "zip" else {}
    if len(files) == 1 and (inner := next(iter(files))).lower().endswith(WHOLE_NETWORKS):
        content, suffix = files[inner], inner.rpartition(".")[2].lower()
    try:
        if suffix == "zip":
            network = pypowsybl.network.load_from_binary_buffer(_profiles(files, name))
            dated = any(map(SCENARIO_TIME.search, files.values()))
            return ImportedFile(network, network.case_date.isoformat() if dated else None)
        if suffix.startswith("uct"):
            return ImportedFile(pypowsybl.network.load_from_string("network.uct", decoded(content)))
        text = re.sub(r"\A\s*<\?xml[^>]*\?>", "", decoded(content))  # it is UTF-8 from here on
        check_xml(text.encode(), name)
        network = pypowsybl.network.load_from_string("network.xiidm", text)
        return ImportedFile(network, network.case_date.isoformat(), "internalConnection" in text)
    except pypowsybl.PyPowsyblError as error:
        cause = " ".join(str(error).split())[:300]
        if suffix in ("zip", "xml"):
            cause += ". CGMES needs its EQ, SSH, TP and boundary files in one zip or folder"
        raise InputError(f"{name}: pypowsybl cannot read this network: {cause}") from None


def _profiles(files: dict[str, bytes], name: str) -> io.BytesIO:
    """A new zip, so that pypowsybl unpacks nothing but what was checked."""
    profiles: dict[str, bytes] = {}
    for path, content in files.items():
        if path.lower().endswith((".xml", ".rdf")):
            check_xml(content, f"{name}, {path}")
            profiles[f"{len(profiles)}_{path.rpartition('/')[2][:-4]}.xml"] = content
    if not profiles:
        raise InputError(f"{name}: holds no CGMES files, which end in .xml")
    if not any(b"SteadyStateHypothesis" in content for content in profiles.values()):
        raise InputError(f"{name}: has no SSH file, which holds the loads' and units' set-points")
    return io.BytesIO(zipped(profiles))


def _pypowsybl(name: str) -> Any:
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)  # on import, it warns of its own extras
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
