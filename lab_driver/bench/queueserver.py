"""A start-up module for bluesky-queueserver.

Start the queue manager with ``--startup-module lab_driver.bench.queueserver``, with the bench file
in ``LAB_DRIVER_BENCH``. Each run is stored in a new folder under ``LAB_DRIVER_RUNS``.
"""

from lab_driver.bench._jobs.queue import namespace as _namespace

globals().update(_namespace())
