"""Operators, autograd Functions and the generic fixed point."""
