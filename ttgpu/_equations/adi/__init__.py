"""Low-rank ADI, for Lyapunov, Sylvester and Stein equations."""
