from .ports import FAILURES, STATUS_OF_KIND, define_exit_codes  # noqa: F401, I001
