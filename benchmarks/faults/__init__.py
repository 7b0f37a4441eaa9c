"""The fault harness: seeded faults against real commands. See docs/faults.md."""
