"""The lowest floor: array libraries, devices, and the few calls outside the array API."""
