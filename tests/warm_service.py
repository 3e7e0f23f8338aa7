"""Services forked from a process that has loaded what a ready service holds, which spares each one 2 s.

A fork is a process of its own that runs the command from `main`. Run as a script, this file is their parent.
It is not multiprocessing's fork server, since there is only one of those and `rtcorr refine` uses it.
"""

import functools
import gc
import json
import os
import signal
import subprocess
import sys

from service import Service, until


class WarmService(Service):
    """It has the environment of the first one, and takes no `limits` or `prelude`."""

    def launch(self, arguments, log):
        return _Fork(arguments, log.name)


class _Fork:
    """As much of `subprocess.Popen` as a service needs."""

    def __init__(self, arguments, log):
        self.pid, self.returncode = _ask(arguments=arguments, log=log), None

    def poll(self):
        if self.returncode is None:
            self.returncode = _ask(poll=self.pid)
        return self.returncode

    def wait(self, timeout=120):
        until(lambda: self.poll() is not None, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def terminate(self):
        self.send_signal(signal.SIGTERM)


def compile_kernels():
    subprocess.run([sys.executable, __file__], stdin=subprocess.DEVNULL, check=True)


@functools.cache
def _parent():
    """It ends when this process does, and its input with that."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, __file__], text=True, **pipes)


def _ask(**request):
    parent = _parent()
    try:
        print(json.dumps(request), file=parent.stdin, flush=True)
        return json.loads(parent.stdout.readline())
    except BaseException:  # As when a test times out. The late answer must not pass for the next one.
        parent.kill()
        _parent.cache_clear()
        raise


def _load():
    from rtcorr.runtime import imports

    with imports.quickly():
        import rtcorr.cli.main
        import rtcorr.workflows.inputs
        import rtcorr_live.service  # noqa: F401
        from rtcorr.analysis import resampling
        from rtcorr.fieldmaps import field_change, pair_kernels
        from rtcorr.recon import warm_up

        imports.load_all()
    for module in (warm_up, resampling, field_change, pair_kernels):
        module.warm_up()
    gc.collect()
    gc.freeze()
    return rtcorr.cli.main.main


def _answer():
    main = _load()
    for request in map(json.loads, sys.stdin):
        if "poll" in request:
            ended, status = os.waitpid(request["poll"], os.WNOHANG)
            answer = os.waitstatus_to_exitcode(status) if ended else None
        elif not (answer := os.fork()):
            with open(os.devnull, "r+b") as null, open(request["log"], "ab") as log:  # noqa: PTH123
                for number, file in enumerate((null, null, log)):
                    os.dup2(file.fileno(), number)
            sys.argv[1:] = request["arguments"]
            sys.exit(main())
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    _answer()
