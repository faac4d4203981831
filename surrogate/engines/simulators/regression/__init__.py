"""A Gaussian process model of a simulator, which spares most of its runs."""
