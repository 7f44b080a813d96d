"""Chemical formulas, as chemists write them."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping

# From cations to anions: the sequence of IUPAC's recommendations of 2005, table VI.
_CATIONS = (
    "Rn Xe Kr Ar Ne He Fr Cs Rb K Na Li Ra Ba Sr Ca Mg Be Lr No Md Fm Es Cf Bk Cm Am Pu Np U Pa Th Ac "
    "Lu Yb Tm Er Ho Dy Tb Gd Eu Sm Pm Nd Pr Ce La Y Sc"
)
_METALS = "Hf Zr Ti Ta Nb V W Mo Cr Re Tc Mn Os Ru Fe Ir Rh Co Pt Pd Ni Au Ag Cu Hg Cd Zn Tl In Ga Al"
_SEQUENCE = f"{_CATIONS} {_METALS} B Pb Sn Ge Si C Bi Sb As P N H Po Te Se S O At I Br Cl F".split()
# In an oxide or a halide these stand before the metal of higher charge: PbTiO3, BiFeO3, AgNbO3.
_LARGE_CATIONS = ["Ag", "Cu", "Tl", "Hg", "Cd", "Zn", "Pb", "Bi"]
_OXO_ACIDS = {"B", "Si", "C", "As", "P", "N", "Se", "S", "I", "Br", "Cl"}
_GROUP, _ELEMENT = re.compile(r"\(([A-Za-z0-9]+)\)([0-9]{0,4})"), re.compile(r"([A-Z][a-z]?)([0-9]{0,4})")


def cations_first(symbols: Iterable[str]) -> list[str]:
    """The elements, each once, in the order of their formula."""
    present = set(symbols)
    order = [symbol for symbol in _SEQUENCE if symbol in present] + sorted(present.difference(_SEQUENCE))
    if present & {"O", "F", "Cl", "Br", "I"}:
        first = [symbol for symbol in _CATIONS.split() + _LARGE_CATIONS if symbol in present]
        order = first + [symbol for symbol in order if symbol not in first]
    if {"H", "O"} <= present and present & _OXO_ACIDS:  # KH2PO4
        order.remove("H")
        order.insert(min(map(order.index, present & _OXO_ACIDS)), "H")
    return order


def formula(symbols: Iterable[str]) -> str:
    """Of one formula unit, whatever the order of the atoms."""
    counts = _reduced(Counter(symbols))
    order, hydroxide = cations_first(counts), ""
    if len(order) > 2 and order[-2:] == ["H", "O"] and counts["H"] == counts["O"]:
        order, hydroxide = order[:-2], "OH" if counts["H"] == 1 else f"(OH){counts['H']}"
    return "".join(f"{symbol}{counts[symbol] if counts[symbol] > 1 else ''}" for symbol in order) + hydroxide


def usual_formula(text: str) -> str | None:
    """What `formula` gives for a formula in any order or multiple, such as TePb or Pb4Te4; None if it is none."""
    parts = [(_GROUP.sub("", text), ""), *_GROUP.findall(text)]
    counts: Counter[str] = Counter()
    for part, times in parts:
        if _ELEMENT.sub("", part):
            return None
        for symbol, count in _ELEMENT.findall(part):
            counts[symbol] += int(count or 1) * int(times or 1)
    if not counts or not all(counts.values()) or not counts.keys() <= set(_SEQUENCE):
        return None
    return formula(_reduced(counts))


def _reduced(counts: Mapping[str, int]) -> dict[str, int]:
    units = math.gcd(*counts.values())
    return {symbol: count // units for symbol, count in counts.items()}
