"""For every Python that the tests start: without the collector's frequent scans, AiiDA loads in half the time."""

import atexit
import gc

gc.set_threshold(100_000)
atexit.register(gc.freeze)
