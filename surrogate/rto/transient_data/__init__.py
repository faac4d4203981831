"""RTO with transient data: steady-state detection and prediction, estimation, reconciliation."""
