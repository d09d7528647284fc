"""The device emulator performs an exam as a real modality would, and reports on its peers."""
