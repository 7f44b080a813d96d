from .stored import load_existing_profile  # noqa: F401, I001
