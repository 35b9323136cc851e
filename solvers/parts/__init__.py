"""The parts from which the methods are composed."""
