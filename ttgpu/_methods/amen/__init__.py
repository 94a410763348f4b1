"""AMEn: alternating sweeps over the cores of a train, with enrichment."""
