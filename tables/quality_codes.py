"""The numeric quality codes of the SCADA protocols, and which of them mark a usable value."""

import re
from collections.abc import Callable, Mapping
from typing import Literal

Scheme = Literal["opc-da", "opc-ua", "iec-104", "dnp3"]

# OPC DA: the low byte holds two bits of quality, four of substatus and two of limit.
OPC_DA_GOOD, OPC_DA_LOCAL_OVERRIDE = 0xC0, 0xD8
# OPC UA: the two highest of 32 bits are the severity, and the upper half names the status.
OPC_UA_SEVERITY = 0xC000_0000
OPC_UA_LOCAL_OVERRIDE, OPC_UA_EDITED = 0x0096_0000, 0x00DC_0000
# IEC 60870-5-104: invalid, not topical, substituted and blocked. Bit 0 is an analogue value's
# overflow, but bits 0 and 1 of a breaker's descriptor hold its position.
IEC_NOT_GOOD, IEC_OVERFLOW = 0xF0, 0x01
# DNP3: of the flags, only ONLINE may be set. A breaker's position is in the two highest bits.
DNP3_ONLINE, DNP3_ANALOGUE_FLAGS, DNP3_BINARY_FLAGS = 0x01, 0x7F, 0x3F


def _opc_da(code: int, is_breaker: bool) -> bool:
    return code >= 0 and code & 0xC0 == OPC_DA_GOOD and code & 0xFC != OPC_DA_LOCAL_OVERRIDE


def _opc_ua(code: int, is_breaker: bool) -> bool:
    # Bits 0 to 9 must be zero unless bit 10 is set.
    is_well_formed = code & 0x400 or not code & 0x3FF
    is_overridden = code & 0xFFFF_0000 in (OPC_UA_LOCAL_OVERRIDE, OPC_UA_EDITED)
    return bool(is_well_formed) and not (code & OPC_UA_SEVERITY or is_overridden)


def _iec_104(code: int, is_breaker: bool) -> bool:
    return 0 <= code < 256 and not code & (IEC_NOT_GOOD | (0 if is_breaker else IEC_OVERFLOW))


def _dnp3(code: int, is_breaker: bool) -> bool:
    flags = code & (DNP3_BINARY_FLAGS if is_breaker else DNP3_ANALOGUE_FLAGS)
    return 0 <= code < 256 and flags == DNP3_ONLINE


# For each protocol, a function of (code, is_breaker) that says whether the value is usable.
IS_GOOD: dict[Scheme, Callable[[int, bool], bool]] = {
    "opc-da": _opc_da,
    "opc-ua": _opc_ua,
    "iec-104": _iec_104,
    "dnp3": _dnp3,
}


def read_code(text: str) -> int | None:
    """The code that 192, 192.0, 1.92e2, 0xC0, 16#C0 or C0h stands for, or None for a word."""
    text = text.strip().lower()
    if found := re.fullmatch(r"(?:0x|16#|&h)([\da-f]{1,8})|([\da-f]{2,8})h", text):
        return int(found[1] or found[2], 16)
    if re.fullmatch(r"[+-]?[0-9]{1,12}(?:[.,][0-9]*)?(?:e\+?[0-9]{1,2})?", text):
        number = float(text.replace(",", "."))
        return int(number) if number.is_integer() else None
    return None


def guess_scheme(counts: Mapping[int, int]) -> Scheme | None:
    """Guesses the protocol from the number of rows with each code. Returns None if it is unclear.

    0 and 192 have opposite meanings in OPC DA and IEC 104. Most values of a working feed are good,
    so the more frequent of the two decides.
    """
    if any(code < 0 or code & OPC_UA_SEVERITY for code in counts):
        return "opc-ua"
    if good := sum(rows for code, rows in counts.items() if code & 0xC0 == OPC_DA_GOOD):
        return "opc-da" if good >= counts.get(0, 0) else "iec-104"
    if len(counts) > 1:
        return None
    return "iec-104" if 0 in counts else "dnp3" if DNP3_ONLINE in counts else None
