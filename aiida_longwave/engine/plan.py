"""Which stages and perturbations each tensor of the engine needs."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

FIELD, DISPLACEMENT, STRAIN = PERTURBATIONS = ("field", "displacement", "strain")

# tensor: (the stage that returns it, the perturbations that it needs). All are Cartesian and in atomic units.
TENSORS: dict[str, tuple[str, tuple[str, ...]]] = {
    "total_energy": ("ground_state", ()),
    "forces": ("ground_state", ()),
    "stress": ("ground_state", ()),
    "valence_charges": ("ground_state", ()),  # [κ]
    "excess_charge": ("k_response", (FIELD,)),  # the sum of the Born charges, from the f-sum rule
    "dielectric": ("response", (FIELD,)),
    "born_charges": ("response", (FIELD, DISPLACEMENT)),
    "force_constants": ("response", (DISPLACEMENT,)),
    "piezoelectric_clamped": ("response", (FIELD, STRAIN)),
    "internal_strain": ("response", (DISPLACEMENT, STRAIN)),  # [κ, α, β, δ] = ∂F_κα/∂η_βδ
    "elastic_clamped": ("response", (STRAIN,)),  # [α, γ, β, δ] = (1/Ω) ∂²E/∂η_αγ∂η_βδ, η the Lagrangian strain
    # A level's shift from the mean electrostatic potential: ∂E/∂η, ∂E/∂τ[κ, α] and ∂E/∂ℰ. The vacuum is a sheet's.
    "deformation_potential_valence": ("response", (STRAIN,)),
    "deformation_potential_conduction": ("response", (STRAIN,)),
    "deformation_potential_vacuum": ("response", (STRAIN,)),
    "displacement_potential_valence": ("response", (DISPLACEMENT, STRAIN)),
    "displacement_potential_conduction": ("response", (DISPLACEMENT, STRAIN)),
    "displacement_potential_vacuum": ("response", (DISPLACEMENT, STRAIN)),
    "field_potential_vacuum": ("response", (FIELD, STRAIN)),
    "quadrupoles": ("long_wave", (FIELD, DISPLACEMENT)),
    "polarization_moment": ("long_wave", (FIELD, DISPLACEMENT)),
    "polarization_moment_magnetic": ("long_wave", (FIELD, DISPLACEMENT)),
    "flexoelectric_clamped": ("long_wave", (FIELD, STRAIN)),
    "flexoelectric_clamped_magnetic": ("long_wave", (FIELD, STRAIN)),
    "flexoelectric_terms": ("long_wave", (FIELD, STRAIN)),  # [T_elst, T1 … T5], summing to flexoelectric_clamped
    "force_constant_moment": ("long_wave", (DISPLACEMENT,)),
    "flexoelectric_force_response": ("long_wave", (DISPLACEMENT, STRAIN)),
    "field_quadrupole": ("long_wave", (FIELD,)),  # of a sheet: in its plane, from a field along its normal
    "optical_activity": ("long_wave", (FIELD,)),
}


def plan_stages(tensors: Iterable[str]) -> dict[str, dict[str, Any]]:
    """The stages that give these tensors, in order, each with its options. A stage needs all that precede it."""
    wanted = [TENSORS[name] for name in tensors]
    perturbations = [kind for kind in PERTURBATIONS if any(kind in needed for _, needed in wanted)]
    long_wave = any(stage == "long_wave" for stage, _ in wanted)
    stages: dict[str, dict[str, Any]] = {"ground_state": {}}
    if long_wave or FIELD in perturbations:
        stages["k_response"] = {"order": 2 if long_wave and FIELD in perturbations else 1}
    if perturbations:
        stages["response"] = {"perturbations": perturbations}
        if not long_wave and STRAIN not in perturbations:
            stages["response"]["energies_only"] = True
    if long_wave:
        stages["long_wave"] = {}
    return stages


@dataclass(frozen=True)
class StageResult:
    """A stage returns every tensor that its perturbations allow. `diagnostics` holds plain JSON values."""

    tensors: dict[str, Any]
    diagnostics: dict[str, Any]
