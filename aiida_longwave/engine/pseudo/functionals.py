"""Other programs' names and numbers for our functionals, in inputs and in the headers of pseudopotentials."""

import re
from collections.abc import Iterable

_LIBXC = {
    (20,): "lda-teter",
    (1, 9): "lda-pz",
    (1, 12): "lda-pw92",
    (1, 13): "lda-pw92",
    (101, 130): "pbe",
    (116, 133): "pbesol",
}
_LIBXC_NAMES = {"LDA_X": 1, "LDA_C_PZ": 9, "LDA_C_PW": 12, "LDA_C_PW_MOD": 13, "LDA_XC_TETER93": 20}
_LIBXC_NAMES |= {"GGA_X_PBE": 101, "GGA_C_PBE": 130, "GGA_X_PBE_SOL": 116, "GGA_C_PBE_SOL": 133}
_ABINIT = {1: "lda-teter", 2: "lda-pz", 7: "lda-pw92", 11: "pbe"}
_ESPRESSO = {
    "PZ": "lda-pz",
    "LDA": "lda-pz",
    "SLA PZ": "lda-pz",
    "PW": "lda-pw92",
    "SLA PW": "lda-pw92",
    "PBE": "pbe",
    "SLA PW PBX PBC": "pbe",
    "SLA PW PBE PBE": "pbe",
    "PBESOL": "pbesol",
    "SLA PW PSX PSC": "pbesol",
}
# Quantum ESPRESSO's own numbers of the local and the gradient term, and the one of libxc that equals their sum.
_EXCHANGE = {(0, 0): 0, (1, 0): 1, (1, 3): 101, (1, 10): 116}
_CORRELATION = {(0, 0): 0, (1, 0): 9, (4, 0): 12, (4, 4): 130, (4, 8): 133}


def functional_of_ixc(code: int) -> str | None:
    """ABINIT's. A negative code is two numbers of libxc, with three digits each."""
    return _ABINIT.get(code) if code >= 0 else _of_libxc(divmod(-code, 1000))


def functional_named(name: str) -> str | None:
    """Quantum ESPRESSO's: a short name, the names of the terms, libxc's names, or numbers as in XC-001I-004I-…"""
    name = name.strip().upper()
    if re.fullmatch(r"XC(-\d{3}[IL]){6}", name):
        terms = re.findall(r"(\d+)([IL])", name)
        own = [int(number) * (library == "I") for number, library in terms]
        sums = _EXCHANGE.get((own[0], own[2]), -1), _CORRELATION.get((own[1], own[3]), -1)
        return None if any(own[4:]) else _of_libxc([*sums, *(int(n) for n, library in terms if library == "L")])
    if re.fullmatch(r"-\d{1,6}", name):
        return functional_of_ixc(int(name))
    if "_" in name:
        return _of_libxc(_LIBXC_NAMES.get(word.removeprefix("XC_"), -1) for word in re.findall(r"\w+", name))
    words = [word for word in re.findall(r"[A-Z0-9]+", name) if word not in ("NOGX", "NOGC")]
    # UPF 1 may add a short name after the four terms.
    if len(words) > 1 and words[-1] in _ESPRESSO and " ".join(words[:-1]) in _ESPRESSO:
        words.pop()
    return _ESPRESSO.get(" ".join(words))


def _of_libxc(numbers: Iterable[int]) -> str | None:
    return _LIBXC.get(tuple(sorted(filter(None, numbers))))
