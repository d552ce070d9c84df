import os

# Tiny matrices only lose time to threads, and the tests run in parallel already.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
settings.register_profile("quick", max_examples=15, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
