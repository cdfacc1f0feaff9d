"""Runs the real command."""

import json
import os
import subprocess
import sys
from tempfile import NamedTemporaryFile

import trio

COMMAND = [sys.executable, "-m", "recorder"]


_idle_parents = []


def _forked(args, env, cwd):
    """Each parent ends when this process does, and its pipe closes."""
    parent = (_idle_parents and _idle_parents.pop()) or subprocess.Popen(
        [sys.executable, "-m", "tests.harness.forking"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    )
    with NamedTemporaryFile("r") as out, NamedTemporaryFile("r") as err:
        request = {"args": args, "env": env, "cwd": str(cwd), "stdout": out.name, "stderr": err.name}
        parent.stdin.write(json.dumps(request).encode() + b"\n")
        parent.stdin.flush()
        code = int(parent.stdout.readline())
        _idle_parents.append(parent)
        return subprocess.CompletedProcess(args, code, out.read(), err.read())


def recorder(*args, code=0, env=None, cwd=None):
    """Returns the finished process, having checked its exit code and that it showed no traceback."""
    args = list(map(str, args))
    if env:  # it may matter to a library or the interpreter as they start
        options = {"capture_output": True, "text": True, "timeout": 120}
        done = subprocess.run([*COMMAND, *args], env=os.environ | env, cwd=cwd, **options)
    else:
        done = _forked(args, dict(os.environ), cwd or os.getcwd())
    assert "Traceback" not in done.stderr, done.stderr
    assert code is None or done.returncode == code, (done.returncode, done.stdout[-2000:], done.stderr)
    return done


async def recorder_async(*args, **options):
    """For tests whose simulator must keep running meanwhile."""
    return await trio.to_thread.run_sync(lambda: recorder(*args, **options))


def json_lines(done):
    return [json.loads(line) for line in done.stdout.splitlines()]
