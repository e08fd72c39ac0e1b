import os

from hypothesis import settings

# Tests run side by side, and BLAS threads that wait for a busy core slow small products a hundredfold.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
