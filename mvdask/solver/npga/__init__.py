"""The paper's Nesterov-accelerated projected gradient, for bounds, a budget and a target."""
