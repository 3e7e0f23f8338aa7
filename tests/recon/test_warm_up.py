import subprocess
import sys

# In a process of its own, since other tests load kernels too.
NOT_LOADED = """
import gc
import numba
import rtcorr.pipeline.pipeline
from rtcorr.recon.warm_up import warm_up

warm_up()
packages = tuple(f"rtcorr.{name}." for name in ("bases", "coils", "fourier", "recon", "runtime"))
kernels = [one for one in gc.get_objects() if isinstance(one, numba.core.dispatcher.Dispatcher)]
cached = [one for one in kernels if one.__module__.startswith(packages) and one.stats.cache_path]
print(len(cached), *(one.__name__ for one in cached if not one.signatures))
"""


def test_no_kernel_is_left_for_a_live_frame_to_compile():
    count, *names = subprocess.check_output([sys.executable, "-c", NOT_LOADED], text=True).split()
    assert int(count) > 20
    assert names == []
