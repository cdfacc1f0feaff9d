"""The documented install and the shipped units, under a real systemd in a virtual machine."""
