from .stopping import settle_abandoned_runs  # noqa: F401
