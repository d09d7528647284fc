"""The device emulator: it plays an exam as a real device would, and reports on the peers."""
