"""Starts `python -m recorder` by forking a process that has its libraries imported, to save time.

Nothing of the product is preloaded. It reads a request a line, and answers with the exit code.
"""

import gc
import json
import os
import runpy
import signal
import sys
from importlib import import_module

LIBRARIES = ["click", "httpx", "msgspec", "pyarrow.compute", "pyarrow.parquet", "trio", "zstandard"]


def become_command(args, env, cwd, stdout, stderr):
    signal.alarm(120)
    for descriptor, path in enumerate((os.devnull, stdout, stderr)):
        os.dup2(os.open(path, os.O_RDWR), descriptor)
    sys.stdout = open(1, "w", closefd=False)  # noqa: SIM115 - the old one believes that it is a pipe
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    sys.argv[1:] = args
    runpy.run_module("recorder", run_name="__main__")


if __name__ == "__main__":
    for name in LIBRARIES:
        import_module(name)
    gc.freeze()
    for line in sys.stdin:
        if not (pid := os.fork()):
            become_command(**json.loads(line))
            break
        print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), flush=True)
