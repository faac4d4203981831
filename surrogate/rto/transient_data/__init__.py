"""A plant in time: sampling it, detecting or predicting its steady state, and testing its data."""
