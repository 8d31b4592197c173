"""NPGA, its projection and the certificate: arrays in, arrays out."""
