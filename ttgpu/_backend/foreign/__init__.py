"""Other libraries, whose arrays and matrices a user may bring."""
