"""The lowest layer: array libraries, devices, and the few calls outside the array API."""
