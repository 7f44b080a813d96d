from .ports import define_crystal_inputs, masses_of, positive_node  # noqa: F401, I001
from .ports import validate_pseudos, validate_pseudos_and_masses  # noqa: F401
