from .ports import scheduler_options  # noqa: F401, I001
