"""The daemon: signals, systemd, status, metrics, and the child that rolls."""
