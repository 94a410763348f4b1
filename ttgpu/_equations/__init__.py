"""Methods for large sparse modes: ADI, projection, the reduced basis and the method by columns."""
