"""The ways to solve a problem. Each states its cost, and yields its steps to the driver."""
