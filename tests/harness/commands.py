"""Runs the real command."""

import json
import os
import subprocess
import sys

import trio

COMMAND = [sys.executable, "-m", "recorder"]


def recorder(*args, code=0, env=None, **options):
    """Returns the finished process, having checked its exit code and that it showed no traceback."""
    done = subprocess.run(
        [*COMMAND, *map(str, args)],
        capture_output=True,
        text=True,
        timeout=120,
        env=os.environ | (env or {}),
        **options,
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert code is None or done.returncode == code, (done.returncode, done.stdout[-2000:], done.stderr)
    return done


async def recorder_async(*args, **options):
    """For tests whose simulator must keep running meanwhile."""
    return await trio.to_thread.run_sync(lambda: recorder(*args, **options))


def json_lines(done):
    return [json.loads(line) for line in done.stdout.splitlines()]
