"""Import of a Pyomo flowsheet, with some of its units partitioned off as submodels."""
