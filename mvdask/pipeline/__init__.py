"""The steps behind every verb: align, estimate, allocate, check and measure."""
