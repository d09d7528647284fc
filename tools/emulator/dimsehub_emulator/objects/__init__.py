"""What a device makes: images of a phantom, and dose reports."""
