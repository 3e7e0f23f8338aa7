"""What the process from which local workers are forked loads. All workers wait for it, so it is tuned."""

import gc
import sys
from importlib import import_module

# pyFFTW would load Dask wherever that is installed, and local workers never use it.
sys.modules.setdefault("dask", None)  # type: ignore[arg-type]
gc.disable()
for name in ("rtcorr_refine.tasks", "rtcorr.formats.mrd_hdf5"):
    import_module(name)
gc.freeze()
gc.enable()
