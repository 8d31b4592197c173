"""PIQP on the weights in play, for limits that NPGA's projection does not cover."""
