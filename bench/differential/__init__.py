"""`ttgpu.solve`, with no options, beside an independent reference on random problems."""
