"""What an operator runs: the commands, the daemon, import, verify and the replay server."""
