"""Optimised norm-conserving Vanderbilt pseudopotentials, made for any LDA or GGA.

The method is Hamann's, Phys. Rev. B 88, 085117 (2013).
"""
