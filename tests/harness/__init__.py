"""What tests use to drive the product: its command, its daemon, scripted journals, and wire frames."""
